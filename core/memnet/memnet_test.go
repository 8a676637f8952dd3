package memnet_test

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rmp/rmp/core/internal/transport"
	tt "github.com/rmp/rmp/core/internal/transport/transporttest"
	"github.com/rmp/rmp/core/memnet"
)

func TestUnicast(t *testing.T)   { tt.Unicast(t, memnet.New(1)) }
func TestMulticast(t *testing.T) { tt.Multicast(t, memnet.New(1)) }
func TestRefusals(t *testing.T)  { tt.Refusals(t, memnet.New(1)) }

// trio is three hosts in one group, in virtual time.
type trio struct {
	*memnet.Network
	t       *testing.T
	a, b, c *tt.Peer
}

func withTrio(t *testing.T, seed uint64, test func(trio)) {
	synctest.Test(t, func(t *testing.T) {
		network := memnet.New(seed)
		open := func(addr string) *tt.Peer {
			return tt.Open(t, network, transport.Config{Bind: netip.MustParseAddrPort(addr), Group: tt.Group})
		}
		test(trio{network, t, open("10.0.0.1:1"), open("10.0.0.2:1"), open("10.0.0.3:1")})
	})
}

func host(p *tt.Peer) netip.Addr { return p.Addr.Addr() }

// arrived is everything that has reached p by now.
func arrived(p *tt.Peer) (all []tt.Datagram) {
	synctest.Wait()
	for len(p.Datagrams) > 0 {
		all = append(all, <-p.Datagrams)
	}
	return all
}

// wantLinks checks who hears whom, as in "ab ba", by unicast and by multicast.
func (n trio) wantLinks(unicast, multicast string) {
	n.t.Helper()
	peers := []*tt.Peer{n.a, n.b, n.c}
	links := map[bool][]string{}
	for i, from := range peers {
		from.Say(tt.Group, "hello")
		for j, to := range peers {
			if to != from {
				from.Say(to.Addr, "hello")
			}
			for _, d := range arrived(to) {
				links[d.Multicast] = append(links[d.Multicast], string([]byte{"abc"[i], "abc"[j]}))
			}
		}
	}
	if u, m := strings.Join(links[false], " "), strings.Join(links[true], " "); u != unicast || m != multicast {
		n.t.Errorf("unicast %q and multicast %q, want %q and %q", u, m, unicast, multicast)
	}
}

func TestCutsAndHealing(t *testing.T) {
	const all = "ab ac ba bc ca cb"
	withTrio(t, 1, func(n trio) {
		n.Partition([]netip.Addr{host(n.a)})
		n.wantLinks("bc cb", "bc cb")
		n.Partition([]netip.Addr{host(n.a), host(n.b)}, []netip.Addr{host(n.c)})
		n.wantLinks("ab ba", "ab ba")
		n.Block(host(n.a), host(n.b))
		n.wantLinks("ba", "ba")
		n.SetMulticast(false)
		n.Heal()
		n.wantLinks(all, "")
		n.SetMulticast(true)
		n.wantLinks(all, all)
	})
}

func TestLatency(t *testing.T) {
	withTrio(t, 1, func(n trio) {
		hundred := func() (sent []tt.Datagram) {
			for i := range 100 {
				sent = append(sent, n.a.Say(n.b.Addr, string(rune(i)))...)
			}
			return sent
		}
		for _, most := range []time.Duration{time.Second, 2 * time.Second} {
			n.SetLatency(time.Second, most)
			sent := hundred()
			time.Sleep(time.Second - 1)
			if early := arrived(n.b); len(early) > 0 {
				n.t.Fatalf("%d arrived early", len(early))
			}
			time.Sleep(most - time.Second + 1)
			got := arrived(n.b)
			if inOrder := slices.Equal(got, sent); len(got) != len(sent) || inOrder != (most == time.Second) {
				n.t.Errorf("within %v, %d of %d arrived; in order: %v", most, len(got), len(sent), inOrder)
			}
		}
	})
}

func TestLossIsPerDatagramPerReceiverAndSeeded(t *testing.T) {
	run := func(seed uint64) (atB, atC []tt.Datagram) {
		withTrio(t, seed, func(n trio) {
			n.SetLoss(0.25)
			sent := n.a.SendTrains(tt.Numbered(tt.Group, 20_005, 10))
			atB, atC = arrived(n.b), arrived(n.c)
			if i := slices.IndexFunc(atB, func(d tt.Datagram) bool { return !slices.Contains(sent, d) }); i >= 0 {
				n.t.Errorf("%v was never sent", atB[i])
			}
		})
		return atB, atC
	}
	atB, atC := run(1)
	if len(atB) < 1400 || len(atB) > 1600 || slices.Equal(atB, atC) {
		t.Errorf("of 2001, b got %d and c got %d; want about 1500 each, and not the same", len(atB), len(atC))
	}
	if again, _ := run(1); !slices.Equal(again, atB) {
		t.Error("one seed lost different datagrams")
	}
	if other, _ := run(2); slices.Equal(other, atB) {
		t.Error("two seeds lost the same datagrams")
	}
}

func TestDuplication(t *testing.T) {
	withTrio(t, 1, func(n trio) {
		n.SetDuplication(1)
		sent := n.a.SendTrains(tt.Numbered(n.b.Addr, 95, 10))
		n.b.Expect(sent, sent)
		n.SetDuplication(0.25)
		n.a.SendTrains(tt.Numbered(n.b.Addr, 20_000, 10))
		if got := len(arrived(n.b)); got < 2400 || got > 2600 {
			n.t.Errorf("2000 became %d, want about 2500", got)
		}
	})
}

func TestCrash(t *testing.T) {
	withTrio(t, 1, func(n trio) {
		n.Pause(host(n.a))
		n.Crash(host(n.a))
		n.wantLinks("bc cb", "bc cb")
		if got := tt.Next(n.t, n.b.Refusals); got != n.a.Addr {
			n.t.Errorf("refused by %v", got)
		}
		n.Block(host(n.a), host(n.b))
		n.b.Say(n.a.Addr, "the refusal cannot come back")
		if synctest.Wait(); len(n.b.Refusals) > 0 {
			n.t.Error("a refusal crossed a blocked link")
		}
		n.Heal()

		successor := tt.Open(n.t, n, transport.Config{Bind: n.a.Addr})
		n.a.Say(n.b.Addr, "from the grave")
		n.a.Close() // must not unbind the successor
		successor.Expect(n.b.Say(n.a.Addr, "welcome back"))
		n.b.Expect(successor.Say(n.b.Addr, "thanks"))
	})
}

func TestPauseHoldsABoundedAmountEachWay(t *testing.T) {
	withTrio(t, 1, func(n trio) {
		n.Pause(host(n.a))
		var in, out []tt.Datagram
		for range 5 {
			in = append(in, n.b.SendTrains(tt.Numbered(n.a.Addr, 1<<20, 1<<15))...)
			out = append(out, n.a.SendTrains(tt.Numbered(n.c.Addr, 1<<20, 1<<15))...)
		}
		time.Sleep(time.Hour)
		if got := len(arrived(n.a)) + len(arrived(n.c)); got > 0 {
			n.t.Fatalf("%d datagrams moved during the pause", got)
		}
		n.Resume(host(n.a))
		const kept = 4 << 20 >> 15
		if atA, atC := arrived(n.a), arrived(n.c); !slices.Equal(atA, in[:kept]) || !slices.Equal(atC, out[:kept]) {
			n.t.Errorf("%d came in and %d went out, want the first %d each way", len(atA), len(atC), kept)
		}
	})
}

func TestPortsRunOut(t *testing.T) {
	network := memnet.New(1)
	for range 1 << 14 {
		if _, err := network.Open(transport.Config{Bind: tt.Loopback}); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := network.Open(transport.Config{Bind: tt.Loopback}); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("with every port taken, got %v", err)
	}
}

func TestSteadyStateAllocatesNothing(t *testing.T) { tt.NoAllocation(t, memnet.New(1)) }
func BenchmarkRoundTrip(b *testing.B)              { tt.RoundTrip(b, memnet.New(1)) }
