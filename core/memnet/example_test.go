package memnet_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/core/memnet"
)

// A member of a group crashes, and the survivor sees it go.
func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	network := memnet.New(1)
	network.SetLatency(100*time.Microsecond, time.Millisecond)

	open := func(name, host string) *core.Ring {
		ring, err := core.Open(core.Config{Group: "demo", Name: name, Bind: host, Multicast: "239.192.0.1:7400", Network: network})
		if err == nil {
			err = ring.Ready(ctx)
		}
		if err != nil {
			log.Fatal(err)
		}
		return ring
	}
	a := open("a", "10.0.0.1")
	defer a.Close()
	b := open("b", "10.0.0.2")
	defer b.Close()

	for crashed := false; ; {
		events, err := a.Receive(ctx)
		if err != nil {
			log.Fatal(err)
		}
		for _, ev := range events {
			switch {
			case ev.Kind != core.EventView:
			case len(ev.View.Members) == 2:
				network.Crash(netip.MustParseAddr("10.0.0.2"))
				crashed = true
			case crashed:
				fmt.Println("left:", ev.View.Names())
				return
			}
		}
	}
	// Output: left: [a]
}
