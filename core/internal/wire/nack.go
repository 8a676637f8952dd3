package wire

import "math"

// NACK asks for repair. Source and Seq repeat the first gap, if there is one.
type NACK struct {
	Requester  ProcessID
	Congestion uint8
	Unicast    bool
	Timestamp  uint32
	Source     ProcessID
	Seq        uint32

	// The ranges option.
	After      uint64 // wanted: the ACKs and New Lists in (After, Through]
	Through    uint64
	AfterEpoch Epoch // of the requester's record that ends at After
	Checkpoint bool  // the requester has no log of this group
	Gaps       []Gap
}

// Gap names the missing segments of one packet.
type Gap struct {
	Boot     uint64
	Seq      uint32
	Segments uint64 // bit i stands for segment i
}

const (
	rangesOptionSize = wordSize + 36 // and the gaps
	rangesCheckpoint = 0x01
	gapSize          = 20
	nackBodySize     = 24
	nackUnicast      = 0x80 // shares a byte with the congestion code
)

// MaxGaps returns how many gaps a NACK with Status can name in datagram bytes.
func MaxGaps(datagram int) int {
	room := min(datagram, math.MaxUint16) - HeaderSize - statusOptionSize - rangesOptionSize - nackBodySize
	return max(room/gapSize, 0)
}

func (n *NACK) encode(w *writer) {
	w.beginOption(optRanges, bit(n.Checkpoint, rangesCheckpoint))
	w.u64(n.After)
	w.u64(n.Through)
	w.epoch(n.AfterEpoch)
	w.count16(len(n.Gaps))
	w.zeros(2)
	for _, g := range n.Gaps {
		w.u64(g.Boot)
		w.u32(g.Seq)
		w.u64(g.Segments)
	}
	w.endOption()

	w.process(n.Requester)
	w.u8(bit(n.Unicast, nackUnicast) | n.Congestion&^nackUnicast)
	w.zeros(1)
	w.u32(n.Timestamp)
	w.u32(n.Seq)
	w.process(n.Source)
	w.zeros(2)
}

func (n *NACK) decode(r *reader, o *options) {
	ranges, bits := o.open(optRanges)
	n.Checkpoint = bits&rangesCheckpoint != 0
	n.After = ranges.u64()
	n.Through = ranges.u64()
	n.AfterEpoch = ranges.epoch()
	gaps := int(ranges.u16())
	ranges.skip(2)
	n.Gaps = resize(n.Gaps, ranges.bounded(gaps, len(ranges.b)/gapSize))
	for i := range n.Gaps {
		n.Gaps[i] = Gap{Boot: ranges.u64(), Seq: ranges.u32(), Segments: ranges.u64()}
	}
	r.absorb(&ranges)

	n.Requester = r.process()
	code := r.u8()
	n.Unicast, n.Congestion = code&nackUnicast != 0, code&^nackUnicast
	r.skip(1)
	n.Timestamp = r.u32()
	n.Seq = r.u32()
	n.Source = r.process()
	r.skip(2)
}
