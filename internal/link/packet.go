package link

import (
	"encoding/binary"
	"net/netip"

	"github.com/rmp/rmp/core"
)

// A packet is the payload of one Non-Member datagram, in network order:
//
//	version:4 kind:4 | flags:8 | connection:64 | nonce:32 | ack:32 | echo:32 | transmission:32 | body
//
// The dialer picks the connection's number and the listener its nonce, so neither a restart nor a late copy
// of an open can revive a connection. A segment's number travels as the datagram's sequence number.
type packet struct {
	kind  kind
	flags byte
	conn  uint64
	nonce uint32
	seq   uint32 // of a segment
	ack   uint32 // every segment before this one has been consumed
	echo  uint32 // the latest transmission received
	tx    uint32 // counts transmissions, so that a repair is told from its original
	body  []byte
}

const (
	version    = 1
	headerSize = 26
	// spanSize is one entry of an acknowledgment: two 16-bit distances from ack, the end exclusive.
	spanSize = 4
	maxSpans = 64
)

type kind byte

const (
	kindOpen   kind = iota + 1 // body: the service's name
	kindAccept                 // no body
	kindData                   // body: a segment of the stream of length-prefixed messages
	kindAck                    // body: spans of segments held beyond ack
	kindPing                   // no body
	kindClose                  // body: one reason
)

const (
	flagFromDialer = 1 << iota
	flagAckNow
)

type reason byte

const (
	reasonClosed reason = iota
	reasonUnknown
	reasonNoService
	reasonTooMany
	reasonTooLarge
)

func (r reason) err() error {
	switch r {
	case reasonClosed:
		return ErrPeerClosed
	case reasonNoService:
		return ErrNoService
	case reasonTooMany:
		return ErrTooMany
	case reasonTooLarge:
		return ErrTooLarge
	default:
		return ErrReset
	}
}

func (p *packet) append(b []byte) []byte {
	b = append(b, version<<4|byte(p.kind), p.flags)
	b = binary.BigEndian.AppendUint64(b, p.conn)
	for _, field := range [...]uint32{p.nonce, p.ack, p.echo, p.tx} {
		b = binary.BigEndian.AppendUint32(b, field)
	}
	return append(b, p.body...)
}

// datagram wraps the packet's encoding. Answers are Non-Member ACKs. Opens and pings ask for an answer to
// every copy, and a close asks for none.
func (p *packet) datagram(to netip.AddrPort, encoded []byte) core.Datagram {
	return core.Datagram{
		Addr:           to,
		Seq:            p.seq,
		Reply:          p.kind == kindAccept || p.kind == kindAck,
		MultipleCopies: p.kind == kindOpen || p.kind == kindPing,
		NoACK:          p.kind == kindClose,
		Bytes:          encoded,
	}
}

func parse(d *core.Datagram) (p packet, ok bool) {
	b := d.Bytes
	if len(b) < headerSize || b[0]>>4 != version {
		return p, false
	}
	p = packet{
		kind:  kind(b[0] & 0xf),
		flags: b[1],
		conn:  binary.BigEndian.Uint64(b[2:]),
		nonce: binary.BigEndian.Uint32(b[10:]),
		ack:   binary.BigEndian.Uint32(b[14:]),
		echo:  binary.BigEndian.Uint32(b[18:]),
		tx:    binary.BigEndian.Uint32(b[22:]),
		seq:   d.Seq,
		body:  b[headerSize:],
	}
	switch size := len(p.body); p.kind {
	case kindOpen:
		ok = size <= maxServiceName && p.flags&flagFromDialer != 0
	case kindAccept:
		ok = size == 0 && p.flags&flagFromDialer == 0
	case kindData:
		ok = size > 0
	case kindAck:
		ok = size%spanSize == 0 && size <= maxSpans*spanSize
	case kindPing:
		ok = size == 0
	case kindClose:
		ok = size == 1
	}
	return p, ok
}

// ahead returns how far a 32-bit counter from the wire is beyond a 64-bit one.
func ahead(wire uint32, of uint64) int { return int(int32(wire - uint32(of))) }
