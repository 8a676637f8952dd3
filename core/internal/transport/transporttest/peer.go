// Package transporttest holds the tests that every transport.Network must pass.
package transporttest

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/rmp/rmp/core/internal/transport"
)

const (
	patience  = 30 * time.Second
	maxUnread = 1 << 13
)

// Group is a multicast address for tests. On real sockets, use it only inside a namespace.
var Group = netip.MustParseAddrPort("239.192.0.1:7400")

// Loopback is any port of 127.0.0.1.
var Loopback = netip.MustParseAddrPort("127.0.0.1:0")

// Datagram is one arrival.
type Datagram struct {
	From      netip.AddrPort
	Text      string
	Multicast bool
}

// Peer is a Conn that records what arrives.
type Peer struct {
	transport.Conn
	Addr      netip.AddrPort
	Datagrams chan Datagram
	Refusals  chan netip.AddrPort

	t testing.TB
}

// Open returns a started Peer, which closes with the test.
func Open(t testing.TB, network transport.Network, cfg transport.Config) *Peer {
	t.Helper()
	p := OpenIdle(t, network, cfg)
	p.Start(p)
	return p
}

// OpenIdle is Open without Start.
func OpenIdle(t testing.TB, network transport.Network, cfg transport.Config) *Peer {
	t.Helper()
	conn, err := network.Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := conn.Close(); err != nil {
			t.Error(err)
		}
	})
	return &Peer{
		Conn: conn, Addr: conn.Info().Addr, t: t,
		Datagrams: make(chan Datagram, maxUnread), Refusals: make(chan netip.AddrPort, maxUnread),
	}
}

// Received also wipes the bytes, as a handler may, so that sharing them shows.
func (p *Peer) Received(trains []transport.Train, multicast bool) {
	for _, train := range trains {
		for datagram := range slices.Chunk(train.Bytes, train.DatagramSize()) {
			record(p.t, p.Datagrams, Datagram{train.Addr, string(datagram), multicast})
		}
		clear(train.Bytes)
	}
}

func (p *Peer) Refused(addr netip.AddrPort) { record(p.t, p.Refusals, addr) }

func record[T any](t testing.TB, unread chan T, value T) {
	select {
	case unread <- value:
	default:
		t.Errorf("more than %d arrivals are unread", maxUnread)
	}
}

// Say sends one datagram, and returns it as it should arrive.
func (p *Peer) Say(to netip.AddrPort, text string) []Datagram {
	return p.SendTrains(transport.Train{Addr: to, Bytes: []byte(text)})
}

// SendTrains sends in one call, and returns the datagrams as they should arrive.
func (p *Peer) SendTrains(trains ...transport.Train) (sent []Datagram) {
	for _, train := range trains {
		for datagram := range slices.Chunk(train.Bytes, max(train.DatagramSize(), 1)) {
			sent = append(sent, Datagram{p.Addr, string(datagram), train.Addr.Addr().IsMulticast()})
		}
	}
	p.Send(trains)
	return sent
}

// Expect checks that these, in any order, are the next to arrive.
func (p *Peer) Expect(sent ...[]Datagram) {
	p.t.Helper()
	missing := map[Datagram]int{}
	for _, d := range slices.Concat(sent...) {
		missing[d]++
	}
	for len(missing) > 0 {
		d := Next(p.t, p.Datagrams)
		if missing[d] == 0 {
			p.t.Fatalf("%v got %d bytes, %.20q, from %v (multicast %v); want one such as %.20v",
				p.Addr, len(d.Text), d.Text, d.From, d.Multicast, slices.Collect(maps.Keys(missing))[0])
		}
		if missing[d]--; missing[d] == 0 {
			delete(missing, d)
		}
	}
}

// Next waits for a value, and fails the test if none comes.
func Next[T any](t testing.TB, values <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-values:
	case <-time.After(patience):
		t.Fatalf("nothing arrived in %v", patience)
	}
	return value
}

// Numbered is a train whose datagrams differ. The last is short unless stride divides length.
func Numbered(to netip.AddrPort, length, stride int) transport.Train {
	var bytes []byte
	for i := 0; len(bytes) < length; i++ {
		bytes = fmt.Appendf(bytes, "%-*d", stride, i)
	}
	return transport.Train{Addr: to, Bytes: bytes[:length], Stride: stride}
}
