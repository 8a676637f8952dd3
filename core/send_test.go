package core_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/backstage"
	rt "github.com/rmp/rmp/test/ringtest"
)

func TestOneOrderUnderLossInEachMode(t *testing.T) {
	key := core.GenerateKey()
	for name, set := range map[string]func(*core.Config){
		"plain":         func(*core.Config) {},
		"checksum":      func(c *core.Config) { c.Checksum = true },
		"authenticated": func(c *core.Config) { c.Key, c.AuthenticateOnly = key, true },
		"encrypted":     func(c *core.Config) { c.Key = key },
		"encrypted unicast": func(c *core.Config) {
			c.Key, c.Unicast, c.Peers = key, true, []string{rt.Addr(0).String()}
		},
		"small datagrams": func(c *core.Config) { c.Key, c.Datagram = key, 512 },
	} {
		t.Run(name, func(t *testing.T) {
			rt.Run(t, func(t *testing.T, lab *rt.Lab) {
				set(&lab.Base)
				rings := lab.Found(3)
				recordings := rt.RecordAll(rings)
				lab.SetLoss(0.05)
				lab.SetLatency(50*time.Microsecond, 300*time.Microsecond)
				const each = 60
				for _, ring := range rings {
					go func() {
						for i := range each {
							payload := fmt.Appendf(nil, "%s %-*d", ring.Self().Name, (ring.MaxPayload()-3)>>(i%12), i)
							if err := ring.Send(t.Context(), core.Packet{Payload: payload}); err != nil {
								t.Error(err)
							}
						}
					}()
				}
				rt.Agree(t, 3*each, recordings...)
				next, position := map[string]int{}, uint64(0)
				for _, ev := range recordings[1].Events(core.EventPacket) {
					want := fmt.Sprint(ev.Sender.Name, " ", next[ev.Sender.Name])
					if got := strings.TrimSpace(string(ev.Payload)); got != want || ev.Position <= position || ev.QoS != core.MajorityResilient {
						t.Fatalf("got %q at %d with %v, want %q after %d", got, ev.Position, ev.QoS, want, position)
					}
					next[ev.Sender.Name]++
					position = ev.Position
				}
			})
		})
	}
}

func TestEveryQoSIsDelivered(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		rings := lab.Found(3)
		recordings := rt.RecordAll(rings)
		time.Sleep(time.Second) // an unreliable packet misses a member that has yet to see the view
		levels := []core.QoS{
			core.Unreliable, core.Unordered, core.SourceOrdered, core.Causal, core.TotallyOrdered,
			core.KResilient(2), core.MajorityResilient, core.TotallyResilient,
		}
		for _, qos := range levels {
			rt.Must(t, rt.Send(rt.Soon(t), rings[0], core.Packet{QoS: qos}, qos.String()))
		}
		rt.Agree(t, len(levels), recordings...)
		for i, ev := range recordings[2].Events(core.EventPacket) {
			if ev.QoS != levels[i] || *ev.Sender != rings[0].Self() {
				t.Errorf("packet %d has %v from %v", i, ev.QoS, ev.Sender)
			}
		}
	})
}

func TestBadPacketIsRejected(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		ring := lab.Found(1)[0]
		for want, p := range map[string]core.Packet{
			fmt.Sprint(ring.MaxPayload()): {Payload: make([]byte, ring.MaxPayload()+1)},
			"KResilient":                  {QoS: core.KResilient(99)},
			"handler 7":                   {Handler: 7},
			"majority-resilient":          {Handler: 1, QoS: core.TotallyOrdered},
		} {
			p.Receipt = new(core.Receipt)
			rt.WantError(t, ring.Send(t.Context(), p), core.ErrRejected, want)
			rt.WantError(t, p.Receipt.Wait(t.Context()), core.ErrRejected, want)
		}
		rt.WantError(t, ring.SetTTL(t.Context(), 256), core.ErrInvalid)
		rt.Must(t, ring.Close())
		rt.WantError(t, ring.Send(t.Context(), core.Packet{}), core.ErrRejected, core.ErrClosed)
		if sent := ring.Stats().PacketsSent; sent != 0 {
			t.Errorf("%d packets were sent", sent)
		}
	})
}

func TestMinorityReportsUnknownThenCatchesUp(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		rings := lab.Found(3)
		recordings := rt.RecordAll(rings)
		lab.Isolate(0)
		rt.WantError(t, rt.Send(rt.Soon(t), rings[0], core.Packet{}, "pending"), core.ErrOutcomeUnknown, core.ErrNoQuorum)
		err := rt.Send(rt.Within(t, time.Second), rings[0], core.Packet{}, "never")
		rt.WantError(t, err, core.ErrRejected, core.ErrNoQuorum, context.DeadlineExceeded, "1 of 3 voters")
		rt.Say(t, rings[1], "meanwhile")

		time.AfterFunc(time.Second, lab.Heal)
		rt.Say(t, rings[0], "waited")
		if got := rt.Agree(t, 3, recordings...); !slices.Equal(got, []string{"meanwhile", "pending", "waited"}) {
			t.Errorf("delivered %q", got)
		}
	})
}

func TestReceiptServesManyWaitersAndPackets(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		ring := lab.Found(3)[0]
		var receipt core.Receipt
		var waiters sync.WaitGroup
		for range 5 {
			waiters.Go(func() {
				if err := receipt.Wait(t.Context()); err != nil {
					t.Error(err)
				}
			})
		}
		synctest.Wait()
		rt.Must(t, ring.Send(t.Context(), core.Packet{Receipt: &receipt}))
		waiters.Wait()

		// The outcome of a packet that was given up on must not pass for the next one's.
		rt.Must(t, ring.Send(t.Context(), core.Packet{Receipt: &receipt}))
		rt.WantError(t, receipt.Wait(rt.Within(t, time.Microsecond)), core.ErrOutcomeUnknown, context.DeadlineExceeded)
		receipt.Reset()
		rt.Say(t, ring, "later")
		if receipt.Settled() {
			t.Error("an earlier packet settled the receipt")
		}
	})
}

func TestPackerIsWokenWhenAllIsOrdered(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		ring := lab.Found(3)[0]
		wake := make(chan struct{}, 1)
		if !ring.Backstage(backstage.Key{}).AllOrdered(wake) {
			t.Fatal("nothing was sent, yet something is unordered")
		}
		for range 2 { // the ring may hold the token for the first
			rt.Must(t, ring.Send(t.Context(), core.Packet{}))
		}
		if ring.Backstage(backstage.Key{}).AllOrdered(wake) {
			t.Fatal("a packet was ordered before it arrived anywhere")
		}
		<-wake
		if !ring.Backstage(backstage.Key{}).AllOrdered(nil) {
			t.Error("woken too soon")
		}
	})
}

func TestAReaderOfTheNetworkPacksInPlaceOfWaking(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		ring := lab.Found(3)[0]
		stage := ring.Backstage(backstage.Key{})
		packer := stage.(backstage.Packer[core.Packet])
		wake, sent := make(chan struct{}, 1), make(chan bool, 1)
		var receipt core.Receipt
		packer.PackOnReader(wake, func() {
			sent <- stage.AllOrdered(wake) && packer.TrySend(core.Packet{Receipt: &receipt})
		})
		for range 3 { // the first answers leave some unordered
			rt.Must(t, ring.Send(t.Context(), core.Packet{}))
		}
		for stage.AllOrdered(wake) {
			rt.Must(t, ring.Send(t.Context(), core.Packet{}))
		}
		if !<-sent || len(wake) > 0 {
			t.Fatal("the reader did not send the packet by itself")
		}
		rt.Must(t, receipt.Wait(t.Context()))

		for packer.TrySend(core.Packet{Payload: make([]byte, 32<<10)}) { // nobody reads, so the queue fills
		}
		rt.Must(t, ring.Close())
		if receipt.Reset(); packer.TrySend(core.Packet{Receipt: &receipt}) || receipt.Settled() {
			t.Error("a closed ring took a packet, or its receipt")
		}
	})
}

func TestUnreadMemberBlocksSendersAndLosesNothing(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		lab.Base.Backlog = 256 << 10
		rings := lab.Found(3)
		recordings := rt.RecordAll(rings[:2])
		sent := 0
		for rings[0].Send(rt.Within(t, time.Second), core.Packet{Payload: make([]byte, 32<<10)}) == nil {
			if sent++; sent > 1000 {
				t.Fatal("the sender never blocked")
			}
		}
		if slow := rings[0].Stats().Slow; !slices.Equal(slow, []string{"m2"}) {
			t.Errorf("the slow members are %q, want m2", slow)
		}
		const blocked = 8
		for range blocked {
			go func() {
				if err := rings[0].Send(t.Context(), core.Packet{}); err != nil {
					t.Error(err)
				}
			}()
		}
		synctest.Wait()
		rt.Agree(t, sent+blocked, append(recordings, rt.Record(rings[2]))...)
	})
}

func TestStoppingWakesEveryone(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		lab.Base.Founders = 3
		ring := lab.Open(lab.Config(0))
		send := func() error { return ring.Send(t.Context(), core.Packet{}) }
		calls := []func() error{send, send, send, func() error { return ring.Ready(t.Context()) }, func() error {
			_, err := ring.Receive(t.Context())
			return err
		}}
		results := make(chan error)
		for _, call := range calls {
			go func() { results <- call() }()
		}
		synctest.Wait()
		_, err := ring.Receive(t.Context())
		rt.WantError(t, err, "two goroutines")
		rt.Must(t, ring.Close())
		for range calls {
			rt.WantError(t, <-results, core.ErrClosed)
		}
		rt.Must(t, ring.Close())
	})
}

func TestLeaveFinishesWhatWasSent(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		rings := lab.Found(3)
		recordings := rt.RecordAll(rings[1:])
		const n = 100
		for i := range n {
			rt.Must(t, rings[0].Send(t.Context(), core.Packet{Payload: fmt.Append(nil, i)}))
		}
		rt.Must(t, rings[0].Leave(rt.Soon(t)))
		rt.Agree(t, n, append(recordings, rt.Record(rings[0]))...)
		rt.Eventually(t, "the others see the leave", func() bool { return rings[1].Status().View.Reason == core.ReasonLeave })
	})
}

func TestLeaveWithoutAQuorumSaysThatPacketsMayBeLost(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		ring := lab.Found(3)[0]
		lab.Isolate(0)
		rt.Must(t, ring.Send(t.Context(), core.Packet{}))
		rt.WantError(t, ring.Close(), core.ErrOutcomeUnknown)
		rt.Must(t, ring.Close())
	})
}

func TestMemberThatMissedTooMuchGetsAGapAndDoubtsItsMessage(t *testing.T) {
	rt.Run(t, func(t *testing.T, lab *rt.Lab) {
		rings := lab.Found(3)
		recording, id := rt.Record(rings[0]), rings[0].Self().ID
		go discard(rings[1])
		go discard(rings[2])
		rt.Must(t, rt.Send(rt.Soon(t), rings[0], core.Packet{More: true}, "first half"))
		lab.Isolate(0)
		for sent := 0; sent < 20<<20; sent += rings[1].MaxPayload() {
			rt.Must(t, rings[1].Send(t.Context(), core.Packet{Payload: make([]byte, rings[1].MaxPayload())}))
		}
		lab.Heal()
		rt.Eventually(t, "it is back", func() bool { return len(recording.Events(core.EventGap)) == 1 && rings[0].Status().InView })
		rt.WantError(t, rt.Send(rt.Soon(t), rings[0], core.Packet{}, "second half"), core.ErrOutcomeUnknown)
		rt.Say(t, rings[0], "a new message")
		if _, ok := rings[0].Status().View.Member(id); !ok || rings[0].Self().ID != id {
			t.Errorf("the member's ID went from %v to %v", id, rings[0].Self().ID)
		}
	})
}
