package transporttest

import (
	"fmt"
	"testing"
	"time"

	"github.com/rmp/rmp/core/internal/transport"
)

// echo returns a function that sends a train, and waits for all of it to be sent back.
func echo(t testing.TB, network transport.Network, length int) func() {
	cfg := transport.Config{Bind: Loopback}
	near, far := OpenIdle(t, network, cfg), OpenIdle(t, network, cfg)
	far.Start(HandlerFunc(func(trains []transport.Train, _ bool) { far.Send(trains) }))
	back, returned := make(chan struct{}, 1), 0
	near.Start(HandlerFunc(func(trains []transport.Train, _ bool) {
		for _, train := range trains {
			returned += len(train.Bytes)
		}
		if returned == length {
			returned = 0
			back <- struct{}{}
		}
	}))
	trains := []transport.Train{Numbered(far.Addr, length, 1400)}
	giveUp := time.After(10 * patience)
	return func() {
		near.Send(trains)
		select {
		case <-back:
		case <-giveUp:
			t.Fatal("the train did not come back")
		}
	}
}

// NoAllocation checks that sending and receiving allocate nothing once warm.
func NoAllocation(t *testing.T, network transport.Network) {
	if n := testing.AllocsPerRun(200, echo(t, network, 14_000)); n > 0 {
		t.Errorf("%v allocations in a round trip", n)
	}
}

// RoundTrip times a small datagram and a full train, there and back.
func RoundTrip(b *testing.B, network transport.Network) {
	for _, length := range []int{100, 46 * 1400} {
		b.Run(fmt.Sprint(length, "B"), func(b *testing.B) {
			trip := echo(b, network, length)
			b.SetBytes(2 * int64(length))
			b.ReportAllocs()
			for b.Loop() {
				trip()
			}
		})
	}
}
