package frame

import "encoding/binary"

// fragmentOverhead is the prefix, then the number, total and offset at 32 bits each.
const fragmentOverhead = prefixSize + 3*4

// Splitter cuts one message into fragment frames.
type Splitter struct {
	Number uint32 // tells this message from the sender's others
	Head   []byte // from Builder.Begin
	Data   []byte

	offset int
}

// Fragment makes b the next fragment of s, of at most limit bytes, and reports whether more follow.
func (b *Builder) Fragment(s *Splitter, limit int) (more bool) {
	total := len(s.Head) + len(s.Data)
	start, end := s.offset, min(s.offset+limit-fragmentOverhead, total)
	s.offset = end

	b.Reset()
	dst := appendPrefix(b.bytes, KindFragment)
	dst = binary.BigEndian.AppendUint32(dst, s.Number)
	dst = binary.BigEndian.AppendUint32(dst, uint32(total))
	dst = binary.BigEndian.AppendUint32(dst, uint32(start))
	head := len(s.Head)
	dst = append(dst, s.Head[min(start, head):min(end, head)]...)
	b.bytes = append(dst, s.Data[max(start-head, 0):max(end-head, 0)]...)
	return end < total
}

// Abort makes b the frame that ends a message early.
func (b *Builder) Abort() {
	b.Reset()
	b.bytes = appendPrefix(b.bytes, KindAbort)
}

// ReuseLimit is the size of the largest frame whose memory an Assembler uses again.
const ReuseLimit = 1<<20 + 4<<10

// Assembler puts one sender's fragments together. It holds one message at most.
type Assembler struct {
	bytes  []byte
	number uint32
	total  int // 0 between messages
}

// Add takes a fragment frame, and returns the packed frame once it is whole. One of up to
// ReuseLimit bytes is valid until the next call; a larger one is the caller's to keep.
// A fragment that does not continue the message in hand is ignored.
func (a *Assembler) Add(fragment []byte) (whole []byte, err error) {
	if KindOf(fragment) != KindFragment || len(fragment) <= fragmentOverhead {
		return nil, ErrMalformed
	}
	fields, piece := fragment[prefixSize:], fragment[fragmentOverhead:]
	number, total, offset := binary.BigEndian.Uint32(fields), binary.BigEndian.Uint32(fields[4:]), binary.BigEndian.Uint32(fields[8:])
	if total > maxFrame || uint64(offset)+uint64(len(piece)) > uint64(total) {
		return nil, ErrMalformed
	}
	if offset == 0 {
		a.Reset()
		a.number, a.total = number, int(total)
		if cap(a.bytes) < a.total {
			a.bytes = make([]byte, 0, total)
		}
	}
	if number != a.number || int(total) != a.total || int(offset) != len(a.bytes) {
		return nil, nil
	}
	a.bytes = append(a.bytes, piece...)
	if len(a.bytes) < a.total {
		return nil, nil
	}
	whole = a.bytes
	a.Reset()
	return whole, nil
}

// Pending is the size of the message in hand, or 0 if there is none.
func (a *Assembler) Pending() int { return a.total }

// Reset drops the message in hand.
func (a *Assembler) Reset() {
	a.bytes, a.total = a.bytes[:0], 0
	if cap(a.bytes) > ReuseLimit {
		a.bytes = nil
	}
}
