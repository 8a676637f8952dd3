package udp

import (
	"testing"
	"time"

	"github.com/rmp/rmp/core/internal/transport"
	tt "github.com/rmp/rmp/core/internal/transport/transporttest"
)

func TestOnlyAQuickExchangeOfSmallPacketsIsPolledFor(t *testing.T) {
	const µs = time.Microsecond
	for _, c := range []struct {
		name        string
		size        int
		waits       []time.Duration
		least, most float64 // of the time spent waiting
	}{
		{"quick", 100, []time.Duration{30 * µs}, 0.9, 1},
		{"bulk", bulkBytes, []time.Duration{30 * µs}, 0, 0},
		{"slow", 100, []time.Duration{500 * µs}, 0, 0},
		{"bursts", 100, []time.Duration{1000 * µs, 50 * µs, 10 * µs, 50 * µs, 10 * µs}, 0, 0},
		{"just too slow", 100, []time.Duration{pollFor + 10*µs}, 0, 0.2},
	} {
		var (
			l           busyPoll
			now, polled time.Duration
			train       = make([]byte, c.size)
		)
		for i := range 2000 {
			arrival := now + c.waits[i%len(c.waits)]
			for ; now < arrival && l.again(now); now += µs {
				polled += µs
			}
			if now < arrival {
				now, l.woke = arrival, arrival
			}
			if now-l.woke > maxAwake {
				t.Fatalf("%s: awake for %v", c.name, now-l.woke)
			}
			l.endWait(now)
			l.noteTrain(train)
		}
		if share := float64(polled) / float64(now); share < c.least || share > c.most {
			t.Errorf("%s: polled for %.2f of the time, not %v to %v", c.name, share, c.least, c.most)
		}
	}
}

func TestWhatAPollingBorrowerLeavesGoesToTheHandler(t *testing.T) {
	cfg := transport.Config{Bind: tt.Loopback}
	sender, lender := tt.Open(t, Network{}, cfg), tt.Open(t, Network{}, cfg)
	r := lender.Conn.(*nativeConn).receiver
	for i := range 200 {
		var (
			borrower countingHandler
			left     []tt.Datagram
		)
		borrowAsleep(lender, &borrower, func() { sender.Say(lender.Addr, "taken") }, func() bool {
			if borrower.trains > 0 {
				r.mute(true)
				if i%2 == 0 {
					r.recess.barredUntil = 0
				} else {
					r.recess.barredUntil = clock() + time.Hour
				}
				left = sender.Say(lender.Addr, "left")
			}
			return left != nil
		})
		lender.Expect(left)
	}
}
