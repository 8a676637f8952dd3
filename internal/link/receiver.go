package link

import (
	"bytes"
	"encoding/binary"
)

// messageOverhead is charged for each unread message, so that empty ones are bounded too.
const messageOverhead = 32

// A receiver puts segments in order and cuts their stream into messages. Flow control is its refusal to
// consume: the sender may only be one window ahead of next.
type receiver struct {
	heldBudget, assembling *budget

	next    uint64 // the first segment not wholly consumed
	offset  int    // how much of it has been
	held    map[uint64][]byte
	echo    uint32
	unacked int

	prefix    []byte // of the next message
	message   []byte // being filled to its capacity; nil between messages
	inbox     [][]byte
	unread    int
	stalled   bool // consuming has stopped, for a full inbox or because starved
	starved   bool // the endpoint has no room for the next message
	oversized bool
}

// add takes a segment, and reports whether it was the next and nothing else waits.
func (r *receiver) add(p *packet) (inTurn bool) {
	r.unacked++
	distance := ahead(p.seq, r.next)
	seq := r.next + uint64(distance)
	switch {
	case distance >= window:
		return false
	case distance < 0 || r.held[seq] != nil:
	case distance == 0 && r.consume(p.body):
		inTurn = len(r.held) == 0
		r.consumeHeld()
	case r.heldBudget.take(len(p.body)):
		if r.held == nil {
			r.held = map[uint64][]byte{}
		}
		r.held[seq] = bytes.Clone(p.body)
	default:
		return false // without an echo, so that the sender backs off instead of repairing at once
	}
	if int32(p.tx-r.echo) > 0 {
		r.echo = p.tx
	}
	return inTurn
}

func (r *receiver) consumeHeld() {
	for segment := r.held[r.next]; segment != nil && r.consume(segment); segment = r.held[r.next] {
		delete(r.held, r.next-1)
		r.heldBudget.give(len(segment))
	}
}

// consume reads on in segment next, and reports whether it reached the end.
func (r *receiver) consume(segment []byte) bool {
	for {
		rest := segment[min(r.offset, len(segment)):]
		switch {
		case r.message != nil && len(r.message) == cap(r.message):
			r.inbox = append(r.inbox, r.message)
			r.unread += len(r.message) + messageOverhead
			r.endMessage()
		case len(r.prefix) == prefixSize:
			if r.stalled = !r.beginMessage(); r.stalled {
				return false
			}
		case len(rest) == 0:
			r.next++
			r.offset = 0
			return true
		case r.message != nil:
			r.message = r.fill(r.message, cap(r.message), rest)
		default:
			r.prefix = r.fill(r.prefix, prefixSize, rest)
		}
	}
}

func (r *receiver) fill(b []byte, size int, from []byte) []byte {
	n := min(size-len(b), len(from))
	r.offset += n
	return append(b, from[:n]...)
}

func (r *receiver) beginMessage() bool {
	size := binary.BigEndian.Uint32(r.prefix)
	r.starved, r.oversized = false, size > MaxMessage
	if r.oversized || r.unread >= softLimit {
		return false
	}
	if r.starved = size > smallMessage && !r.assembling.take(int(size)); r.starved {
		return false
	}
	r.prefix, r.message = r.prefix[:0], make([]byte, 0, size)
	return true
}

func (r *receiver) endMessage() {
	if cap(r.message) > smallMessage {
		r.assembling.give(cap(r.message))
	}
	r.message = nil
}

func (r *receiver) pop() []byte {
	msg := r.inbox[0]
	r.inbox = dropFirst(r.inbox, 1)
	r.unread -= len(msg) + messageOverhead
	return msg
}

// spans lists the runs of held segments.
func (r *receiver) spans() (b []byte) {
	for i, left := uint64(0), len(r.held); left > 0 && len(b) < maxSpans*spanSize; i++ {
		from := i
		for ; r.held[r.next+i] != nil; i++ {
			left--
		}
		if i > from {
			b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, uint16(from)), uint16(i))
		}
	}
	return b
}

// discard frees all but the whole messages.
func (r *receiver) discard() {
	for _, segment := range r.held {
		r.heldBudget.give(len(segment))
	}
	r.held, r.stalled, r.starved = nil, false, false
	r.endMessage()
}
