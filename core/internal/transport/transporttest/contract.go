package transporttest

import (
	"errors"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rmp/rmp/core/internal/transport"
)

type contract struct{ network transport.Network }

func (c contract) open(t *testing.T) *Peer {
	t.Helper()
	return Open(t, c.network, transport.Config{Bind: Loopback})
}

func (c contract) join(t *testing.T, group netip.AddrPort, sendOnly bool) *Peer {
	t.Helper()
	p := Open(t, c.network, transport.Config{Bind: Loopback, Group: group, SendOnly: sendOnly})
	if info := p.Info(); !info.Multicast || info.MulticastErr != nil {
		t.Fatalf("no multicast: %v", info.MulticastErr)
	}
	return p
}

// Unicast tests what a Network does on 127.0.0.1.
func Unicast(t *testing.T, network transport.Network) {
	c := contract{network}
	t.Run("trains arrive as their datagrams", c.trains)
	t.Run("a bad train does not stop the rest", c.badTrains)
	t.Run("senders are concurrent", c.concurrentSenders)
	t.Run("an address is taken until closed", c.addressTaken)
	t.Run("bad settings are refused", c.badSettings)
	t.Run("Close waits for the handler", c.closeWaits)
}

// Multicast tests what a Network does with groups.
func Multicast(t *testing.T, network transport.Network) {
	c := contract{network}
	t.Run("members on one host hear each other and not themselves", c.members)
	t.Run("groups on one port do not cross", c.groups)
}

// Refusals tests a Network that reports closed ports. It sends to a port just closed, so on
// real sockets it needs a namespace, where nobody else can take that port.
func Refusals(t *testing.T, network transport.Network) {
	c := contract{network}
	sender, live, dead := c.open(t), c.open(t), c.open(t)
	if err := dead.Close(); err != nil {
		t.Fatal(err)
	}
	for range 200 {
		// The refusal must not cost the datagrams that follow it, in either direction.
		sent := sender.SendTrains(Numbered(dead.Addr, 9, 9), Numbered(live.Addr, 30, 10))
		sender.Say(dead.Addr, "anyone?")
		live.Expect(sent[1:], sender.Say(live.Addr, "next call"))
		sender.Expect(live.Say(sender.Addr, "reply"))
		for range 2 {
			if got := Next(t, sender.Refusals); got != dead.Addr {
				t.Fatalf("refused by %v, want %v", got, dead.Addr)
			}
		}
	}
}

func (c contract) trains(t *testing.T) {
	a, b := c.open(t), c.open(t)
	for _, shape := range []struct{ length, stride int }{
		{1, 1}, {5, 1400}, {1400, 1400}, {1401, 1400}, {2800, 1400},
		{1300, 10},                   // more segments than one offloaded send takes
		{100_000, 1400},              // more bytes
		{27_001, 9000},               // jumbo datagrams
		{transport.MaxDatagram, 1e5}, // the largest there is
	} {
		b.Expect(a.SendTrains(Numbered(b.Addr, shape.length, shape.stride)))
	}
	var many []transport.Train
	for i := range 150 {
		many = append(many, Numbered(b.Addr, 1+i, 200))
	}
	b.Expect(a.SendTrains(many...))
	a.Expect(b.Say(a.Addr, "and back"))
	if n := a.Info().SendErrors; n != 0 {
		t.Errorf("%d send errors", n)
	}
}

func (c contract) badTrains(t *testing.T) {
	a, b := c.open(t), c.open(t)
	a.Send(nil)
	sent := a.SendTrains(
		transport.Train{Addr: b.Addr},
		transport.Train{Bytes: []byte("to nowhere")},
		transport.Train{Addr: Loopback, Bytes: []byte("to port 0")},
		transport.Train{Addr: b.Addr, Bytes: make([]byte, transport.MaxDatagram+1)},
		transport.Train{Addr: b.Addr, Bytes: []byte("good"), Stride: -1},
	)
	b.Expect(sent[3:])
	if n := a.Info().SendErrors; n != 3 {
		t.Errorf("%d send errors, want 3", n)
	}
}

func (c contract) concurrentSenders(t *testing.T) {
	a, b := c.open(t), c.open(t)
	var senders sync.WaitGroup
	sent := make([][]Datagram, 8)
	for i := range sent {
		senders.Go(func() { sent[i] = a.SendTrains(Numbered(b.Addr, 1000, 100+i)) })
	}
	senders.Wait()
	b.Expect(sent...)
}

func (c contract) addressTaken(t *testing.T) {
	first, other := c.open(t), c.open(t)
	again := transport.Config{Bind: first.Addr}
	_, err := c.network.Open(again)
	if err == nil || runtime.GOOS != "windows" && !errors.Is(err, syscall.EADDRINUSE) {
		t.Fatalf("binding twice gave %v", err)
	}
	if err := first.Close(); err != nil {
		t.Fatal(err)
	}
	second := Open(t, c.network, again)
	first.Say(other.Addr, "after closing")
	other.Expect(second.Say(other.Addr, "from the successor"))
	second.Expect(other.Say(second.Addr, "to the successor"))
}

func (c contract) badSettings(t *testing.T) {
	addr := netip.MustParseAddrPort
	for _, cfg := range []transport.Config{
		{}, {Bind: addr("0.0.0.0:0")}, {Bind: addr("[::1]:0")}, {Bind: Group},
		{Bind: Loopback, Group: addr("127.0.0.1:7400")},
		{Bind: Loopback, Group: netip.AddrPortFrom(Group.Addr(), 0)},
		{Bind: Loopback, TTL: 256},
	} {
		if conn, err := c.network.Open(cfg); err == nil {
			t.Errorf("opened %+v", cfg)
			conn.Close()
		}
	}
	p := c.open(t)
	if good, bad := p.SetTTL(255), p.SetTTL(-1); good != nil || bad == nil {
		t.Errorf("TTL 255 gave %v, and -1 gave %v", good, bad)
	}
}

// HandlerFunc is a Handler that ignores refusals.
type HandlerFunc func(trains []transport.Train, multicast bool)

func (f HandlerFunc) Received(trains []transport.Train, multicast bool) { f(trains, multicast) }
func (HandlerFunc) Refused(netip.AddrPort)                              {}

func (c contract) closeWaits(t *testing.T) {
	a, b := c.open(t), OpenIdle(t, c.network, transport.Config{Bind: Loopback})
	entered := make(chan bool)
	var finished atomic.Bool
	b.Start(HandlerFunc(func([]transport.Train, bool) {
		entered <- true
		for range 50 {
			b.Say(a.Addr, "sending while closing must not deadlock")
			runtime.Gosched()
		}
		finished.Store(true)
	}))
	a.Say(b.Addr, "wake up")
	Next(t, entered)
	if err := b.Close(); err != nil || !finished.Load() {
		t.Fatalf("Close returned %v; the handler had finished: %v", err, finished.Load())
	}
}

func (c contract) members(t *testing.T) {
	a, b, outsider := c.join(t, Group, false), c.join(t, Group, false), c.join(t, Group, true)
	b.Expect(a.SendTrains(Numbered(Group, 70_000, 1400)))
	a.Expect(b.Say(Group, "from b"))
	toAll := outsider.Say(Group, "from outside")
	a.Expect(toAll)
	b.Expect(toAll)
	outsider.Expect(a.Say(outsider.Addr, "the first that it hears"))
}

func (c contract) groups(t *testing.T) {
	otherGroup := netip.AddrPortFrom(Group.Addr().Next(), Group.Port())
	a, b := c.join(t, Group, false), c.join(t, Group, false)
	x, y := c.join(t, otherGroup, false), c.join(t, otherGroup, false)
	for range 50 {
		ours, theirs := a.SendTrains(Numbered(Group, 900, 100)), x.SendTrains(Numbered(otherGroup, 900, 100))
		b.Expect(ours)
		y.Expect(theirs)
	}
}
