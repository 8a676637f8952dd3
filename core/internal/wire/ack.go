package wire

import "math"

// ACK orders packets and passes the token.
type ACK struct {
	Current, Next ProcessID
	Timestamp     uint32
	Packets       []PacketID

	Epoch Epoch // option
}

// PacketID names a packet that an ACK orders.
type PacketID struct {
	Seq    uint32
	Source ProcessID

	Boot uint64 // option
}

const (
	orderOptionSize = wordSize + 16 // and a boot for each packet
	ackBodySize     = 20
	ackEntrySize    = 12 + 8 // in the body and in the option
)

// MaxACKPackets returns how many packets an ACK with Status can order in datagram bytes.
// NUM PACKETS is one byte, so the answer is at most 255.
func MaxACKPackets(datagram int) int {
	room := datagram - HeaderSize - statusOptionSize - orderOptionSize - ackBodySize
	return min(max(room/ackEntrySize, 0), math.MaxUint8)
}

func (a *ACK) encode(w *writer) {
	w.beginOption(optOrder, 0)
	w.epoch(a.Epoch)
	for i := range a.Packets {
		w.u64(a.Packets[i].Boot)
	}
	w.endOption()

	w.process(a.Current)
	w.portFirst(a.Next)
	w.u32(a.Timestamp)
	w.count8(len(a.Packets))
	w.zeros(3)
	for _, id := range a.Packets {
		w.u32(id.Seq)
		w.process(id.Source)
		w.u16(0)
	}
}

func (a *ACK) decode(r *reader, o *options) {
	order, _ := o.open(optOrder)
	a.Epoch = order.epoch()

	a.Current = r.process()
	a.Next = r.portFirst()
	a.Timestamp = r.u32()
	a.Packets = resize(a.Packets, int(r.u8()))
	r.skip(3)
	for i := range a.Packets {
		a.Packets[i] = PacketID{Seq: r.u32(), Source: r.process(), Boot: order.u64()}
		r.skip(2)
	}
	r.absorb(&order)
}

// Confirm accepts the token without passing it on.
type Confirm struct {
	Holder    ProcessID
	Timestamp uint32
}

func (c *Confirm) encode(w *writer) {
	w.process(c.Holder)
	w.zeros(2)
	w.u32(c.Timestamp)
}

func (c *Confirm) decode(r *reader) {
	c.Holder = r.process()
	r.skip(2)
	c.Timestamp = r.u32()
}
