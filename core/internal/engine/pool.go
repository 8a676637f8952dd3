package engine

import (
	"cmp"
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rmp/rmp/core/internal/wire"
)

// packetID names a Data packet or a List Change Request for good: its content never changes.
type packetID struct {
	boot uint64
	seq  uint32
}

// packet is a Data packet or a List Change Request, whole or still arriving.
type packet struct {
	id      packetID
	source  wire.ProcessID
	qos     wire.QoS
	handler uint8
	more    bool
	forward bool
	relayed bool // some of it came down a chain, or it was sent down one
	stride  int  // 0 until a segment arrives
	payload []byte
	missing uint64 // a bit for each segment yet to arrive
	request *wire.ListChange

	refs      int
	loans     atomic.Int32 // of the payload, to goroutines outside the engine
	records   int          // how many records, logged or not yet, order it
	queued    bool         // it is in the DataQ
	delivered bool         // perhaps ahead of its turn
	at        uint64       // its timestamp in the log, or 0

	// For a packet that is incomplete.
	noticedAt time.Duration
	askAt     time.Duration
	filled    uint8 // the segment that came last
	filledAt  time.Duration
	askedAt   time.Duration
	asks      int
	// The asks since a segment last came, and when they began.
	vainAsks  int
	vainSince time.Duration

	// For this process's own packet.
	number  uint64
	sentAt  time.Duration
	resent  bool
	wasCut  bool // it had a timestamp, and lost it
	delayed bool // it took too long to reach everyone
	lost    int  // the most segments that one NACK asked for
}

const allSegments = ^uint64(0)

func (p *packet) complete() bool { return p.missing == 0 }

func (p *packet) segments() int { return max(1, (len(p.payload)+p.stride-1)/p.stride) }

// overhead stands for the bookkeeping of a packet, record or event, so that many empty
// ones also reach the limits.
const overhead = 256

func (p *packet) cost() int { return cap(p.payload) + overhead }

// pool recycles packets, records and payloads, so that the steady state allocates nothing.
type pool struct {
	payloads [payloadClasses][][]byte
	packets  []*packet
	records  []*record
	inUse    int
	idle     int
}

const (
	smallestPayload = 128
	payloadClasses  = 10 // powers of two up to wire.MaxPayload
	maxIdleBytes    = 16 << 20
	maxIdleObjects  = 4096
)

func payloadClass(size int) int {
	return bits.Len(uint(max(size, 1)-1) / smallestPayload)
}

func pop[T any](free *[]T) (v T, ok bool) {
	n := len(*free) - 1
	if n < 0 {
		return v, false
	}
	v, (*free)[n] = (*free)[n], v
	*free = (*free)[:n]
	return v, true
}

func (m *pool) newPacket(id packetID) *packet {
	p, ok := pop(&m.packets)
	if !ok {
		p = new(packet)
	}
	*p = packet{id: id, missing: allSegments, refs: 1}
	m.inUse += overhead
	return p
}

// allocate gives p room for its payload, all of it missing.
func (m *pool) allocate(p *packet, size, stride int) {
	class := payloadClass(size)
	b, ok := pop(&m.payloads[class])
	if ok {
		m.idle -= cap(b)
		clear(b[:size]) // one sweep brings it into the cache sooner than its segments would
	} else {
		b = make([]byte, smallestPayload<<class)
	}
	m.inUse += cap(b)
	p.payload, p.stride = b[:size], stride
	p.missing = allSegments >> (64 - p.segments())
}

func (m *pool) release(p *packet) {
	if p.refs--; p.refs > 0 {
		return
	}
	m.inUse -= p.cost()
	if p.loans.Load() > 0 {
		return // the garbage collector frees it
	}
	if size := cap(p.payload); size > 0 && m.idle+size <= maxIdleBytes {
		class := payloadClass(size)
		m.payloads[class] = append(m.payloads[class], p.payload)
		m.idle += size
	}
	p.payload = nil
	if len(m.packets) < maxIdleObjects {
		m.packets = append(m.packets, p)
	}
}

func (m *pool) newRecord() *record {
	r, ok := pop(&m.records)
	if !ok {
		r = new(record)
	}
	return r
}

func (m *pool) recycle(r *record) {
	clear(r.packets)
	*r = record{ids: r.ids[:0], packets: r.packets[:0]}
	if len(m.records) < maxIdleObjects {
		m.records = append(m.records, r)
	}
}

func sortIDs(ids []packetID) {
	slices.SortFunc(ids, func(a, b packetID) int { return cmp.Or(cmp.Compare(a.boot, b.boot), cmp.Compare(a.seq, b.seq)) })
}
