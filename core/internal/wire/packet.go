// Package wire turns RMP version 3 packets into bytes and back.
// docs/wire-format.md gives the layouts.
package wire

// Type is the kind of a packet.
type Type uint8

const (
	TypeData Type = iota + 1
	TypeACK
	TypeConfirm
	TypeNACK
	TypeNewList
	TypeListChange
	TypeRecoveryStart
	TypeRecoveryVote
	TypeRecoveryACK
	TypeRecoveryAbort
	TypeNonMemberData
	TypeNonMemberACK
	TypePing
	TypePingResponse
)

var typeNames = []string{
	"", "Data", "ACK", "Confirm", "NACK", "New List", "List Change Request",
	"Recovery Start", "Recovery Vote", "Recovery ACK New List", "Recovery Abort",
	"Non-Member Data", "Non-Member ACK", "Ping", "Ping Response", "Part", "Relay",
}

func (t Type) String() string { return nameOf(typeNames, "type", uint8(t)) }

// HeaderSize is the length of the fixed header.
const HeaderSize = 12

// The fixed header's first byte.
const (
	flagForward = 0x80
	flagOptions = 0x40
	versionMask = 0x3f
	version     = 3
)

// Packet is any packet. Only the body that Type names is meaningful.
type Packet struct {
	Type    Type
	Forward bool
	Ring    RingID

	HasStatus bool
	Status    Status

	Data          Data   // Data and Relay
	Onward        uint64 // Relay
	ACK           ACK
	Confirm       Confirm
	NACK          NACK
	NewList       NewList
	ListChange    ListChange
	Recovery      Recovery // Start, Vote, ACK New List and Abort
	NonMemberData NonMemberData
	NonMemberACK  NonMemberACK
	Ping          Ping
	PingResponse  PingResponse
}

// TypeOf returns the type that b claims, or 0 if b is shorter than the fixed header.
func TypeOf(b []byte) Type {
	if len(b) < HeaderSize {
		return 0
	}
	return Type(b[1])
}

// Append appends p's encoding to dst. It does not validate: p must keep to the limits
// that Decode enforces. Data never carries Status.
func (p *Packet) Append(dst []byte) []byte {
	if p.Type == TypeData {
		return AppendData(dst, p.Ring, p.Forward, &p.Data)
	}
	if p.Type == TypeRelay {
		return AppendRelay(dst, p.Ring, p.Onward, &p.Data)
	}
	w := writer{b: dst, link: len(dst)}
	w.u8(bit(p.Forward, flagForward) | version)
	w.u8(uint8(p.Type))
	w.ring(p.Ring)
	if p.HasStatus {
		p.Status.encode(&w)
	}
	switch p.Type {
	case TypeACK:
		p.ACK.encode(&w)
	case TypeConfirm:
		p.Confirm.encode(&w)
	case TypeNACK:
		p.NACK.encode(&w)
	case TypeNewList:
		p.NewList.encode(&w)
	case TypeListChange:
		p.ListChange.encode(&w)
	case TypeRecoveryStart, TypeRecoveryVote, TypeRecoveryACK, TypeRecoveryAbort:
		p.Recovery.encode(&w, p.Type)
	case TypeNonMemberData:
		p.NonMemberData.encode(&w)
	case TypeNonMemberACK:
		p.NonMemberACK.encode(&w)
	case TypePing:
		p.Ping.encode(&w)
	case TypePingResponse:
		p.PingResponse.encode(&w)
	}
	return w.b
}

// Decode overwrites p's header, its Status and the body that b's type names. It reuses
// that body's slices, so clone what must outlive the next call. Payloads and replies
// alias b. After an error p holds nothing of use.
func (p *Packet) Decode(b []byte) error {
	if len(b) < HeaderSize {
		return errTruncated
	}
	if b[0]&versionMask != version {
		return ErrVersion
	}
	p.Type = Type(b[1])
	if p.Type < TypeData || p.Type > TypePingResponse && p.Type != TypeRelay {
		return ErrUnsupported
	}
	p.Forward = b[0]&flagForward != 0
	// Field by field. A literal is copied through the stack, which waits for the last segment's bytes to reach memory.
	p.Ring.Origin.IP, p.Ring.Origin.Port, p.Ring.Counter = [4]byte(b[4:]), be.Uint16(b[2:]), be.Uint32(b[8:])
	if p.HasStatus {
		p.HasStatus = false
		p.Status = Status{}
	}
	if hasPlainDataLayout(b) {
		return p.Data.decode(b[HeaderSize+1], b[HeaderSize+wordSize:], b[HeaderSize+segmentOptionSize:])
	}
	if p.Type == TypeRelay {
		return p.decodeRelay(b)
	}
	return p.decodeWithOptions(b)
}

func (p *Packet) decodeWithOptions(b []byte) error {
	var o options
	body, err := o.parse(b, p.Type)
	if err != nil {
		return err
	}
	if o.has(optStatus) {
		p.HasStatus = true
		if err := p.Status.decode(&o); err != nil {
			return err
		}
	}
	r := &reader{b: body}
	switch p.Type {
	case TypeData:
		segment, bits := o.open(optSegment)
		if len(segment.b) < segmentOptionSize-wordSize {
			return errTruncated
		}
		return p.Data.decode(bits, segment.b, body)
	case TypeACK:
		p.ACK.decode(r, &o)
	case TypeConfirm:
		p.Confirm.decode(r)
	case TypeNACK:
		p.NACK.decode(r, &o)
	case TypeNewList:
		p.NewList.decode(r, &o)
	case TypeListChange:
		p.ListChange.decode(r, &o)
	case TypeRecoveryStart, TypeRecoveryVote, TypeRecoveryACK, TypeRecoveryAbort:
		p.Recovery.decode(r, &o, p.Type)
	case TypeNonMemberData:
		p.NonMemberData.decode(r, &o)
	case TypeNonMemberACK:
		p.NonMemberACK.decode(r)
	case TypePing:
		p.Ping.decode(r, &o)
	case TypePingResponse:
		p.PingResponse.decode(r, &o)
	}
	r.require(len(r.b) == 0, errTrailing)
	return r.err
}
