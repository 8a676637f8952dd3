package core

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/rmp/rmp/core/internal/seal"
	"github.com/rmp/rmp/core/internal/transport"
	"github.com/rmp/rmp/core/internal/wire"
)

// ingress unseals what arrives, and sorts it between the engine and the port's users.
type ingress struct{ *Port }

// sorting is the scratch space of one call to Received.
type sorting struct {
	packet    wire.Packet
	arrivals  []arrival
	datagrams []Datagram
}

var sortings = sync.Pool{New: func() any { return new(sorting) }}

func (in ingress) Received(trains []transport.Train, multicast bool) {
	in.receive(trains, multicast, false)
}

// borrowedIngress serves a goroutine that takes the ring's events itself, so nobody is woken for them.
type borrowedIngress struct{ ingress }

func (in borrowedIngress) Received(trains []transport.Train, multicast bool) {
	in.receive(trains, multicast, true)
}

func (in ingress) receive(trains []transport.Train, multicast, borrowed bool) {
	s := sortings.Get().(*sorting)
	for _, t := range trains {
		for datagram := range slices.Chunk(t.Bytes, strideOf(t)) {
			in.sort(s, t.Addr, datagram)
		}
	}
	if len(s.arrivals) > 0 {
		in.ring.received(s.arrivals, multicast, borrowed)
	}
	in.handOver(s.datagrams)
	s.arrivals, s.datagrams = s.arrivals[:0], s.datagrams[:0]
	sortings.Put(s)
}

// handOver gives datagrams to the layers, and those that they leave to the user.
func (in ingress) handOver(datagrams []Datagram) {
	if layers := in.layers.Load(); layers != nil && len(datagrams) > 0 {
		datagrams = layers.receive(datagrams)
	}
	if handler := in.handler.Load(); len(datagrams) > 0 && handler != nil && *handler != nil {
		(*handler)(datagrams)
	}
}

func (in ingress) sort(s *sorting, source netip.AddrPort, datagram []byte) {
	from := in.nat.table.Load().memberAt(source)
	packet, err := in.sealer.Open(datagram, from)
	if err == nil && wire.TypeOf(packet) == wire.TypePart {
		if packet, err = in.parts.join(from, packet); packet == nil && err == nil {
			return
		}
	}
	if err != nil {
		in.turnAway(err, source)
		return
	}
	switch wire.TypeOf(packet) {
	case wire.TypeNonMemberData, wire.TypeNonMemberACK:
		if s.packet.Decode(packet) != nil {
			in.turnedAway.malformed.Add(1)
		} else if d, ours := in.framing.read(&s.packet, from); ours {
			s.datagrams = append(s.datagrams, d)
		} else {
			in.turnedAway.foreign.Add(1)
		}
		return
	case wire.TypeNAT:
		in.hearNAT(packet, source)
		return
	case wire.TypePing:
		in.checkPingSource(&s.packet, packet, source)
	case wire.TypePingResponse:
		in.offerToSurveys(from, packet, false)
		in.finishErrands(from, packet)
	case wire.TypeListChange:
		if in.ring != nil && s.packet.Decode(packet) == nil && !s.packet.HasStatus {
			in.ring.removeForClient(&s.packet.ListChange, from)
			return
		}
	}
	if in.ring != nil {
		s.arrivals = append(s.arrivals, arrival{wire.ProcessIDOf(from), packet})
	}
}

func (in ingress) Refused(via netip.AddrPort) {
	addr := in.nat.table.Load().memberAt(via)
	in.nat.forget(via)
	in.refuseSurveys(via)
	if in.ring != nil {
		in.ring.refused(addr)
	}
	if layers := in.layers.Load(); layers != nil {
		layers.refused(addr)
	}
	if handler := in.onRefused.Load(); handler != nil && *handler != nil {
		(*handler)(addr)
	}
}

// turnedAway counts the datagrams that never reach the engine or a handler.
type turnedAway struct {
	malformed, foreign, wrongKey, unsealed, forged, replayed atomic.Uint64
}

func (p *Port) turnAway(err error, from netip.AddrPort) {
	t := &p.turnedAway
	switch misaddressed, _ := errors.AsType[*seal.Misaddressed](err); {
	case misaddressed != nil:
		p.hearMisaddressed(misaddressed, from)
	case errors.Is(err, seal.ErrSealed), errors.Is(err, seal.ErrUnknownKey):
		if t.wrongKey.Add(1) == 1 {
			p.log.warn("heard packets sealed with a key that this process lacks, or for a group of another name; check Key (--key-file) and the name", "from", from.String())
		}
	case errors.Is(err, seal.ErrUnsealed):
		if t.unsealed.Add(1) == 1 {
			p.log.warn("heard packets that are not sealed as this group's are; their sender may lack the key", "from", from.String())
		}
	case errors.Is(err, seal.ErrReplay):
		t.replayed.Add(1)
	case errors.Is(err, seal.ErrForged):
		t.forged.Add(1)
	default:
		t.malformed.Add(1)
	}
}

// keyMismatch describes any sign that others use another key than this process.
func (p *Port) keyMismatch() error {
	switch t := &p.turnedAway; {
	case t.wrongKey.Load() > 0 && p.cfg.Key.IsZero():
		return fmt.Errorf("%w: the group's packets are sealed, and this process has no key; give it the group's Key (--key-file)", ErrKey)
	case t.wrongKey.Load() > 0:
		return fmt.Errorf("%w: the packets heard are sealed with another key, or for a group of another name; check Key (--key-file) and the name", ErrKey)
	case t.unsealed.Load() > 0:
		return fmt.Errorf("%w: other processes do not seal their packets as this one does; "+
			"give all the same Key (--key-file), AuthenticateOnly and Checksum", ErrKey)
	}
	return nil
}
