package memnet

import (
	"container/heap"
	"net/netip"
	"time"
)

const (
	queueLimit = 4 << 20 // bytes that wait for one Conn, those still in flight included
	leastCost  = 64      // so that the limit also bounds the number of tiny parcels
	maxSpares  = 128
)

type kind int

const (
	unicast kind = iota
	multicast
	refusal
)

// parcel is a train, or a refusal, on its way to one Conn.
type parcel struct {
	kind   kind
	from   netip.AddrPort
	bytes  []byte
	stride int
	due    time.Time
	serial uint64
}

func cost(bytes int) int { return max(bytes, leastCost) }

// inbox is a bounded queue of parcels in order of arrival.
type inbox struct {
	waiting arrivals
	used    int
	serial  uint64
	spares  []*parcel
}

func (in *inbox) fits(bytes int) bool { return in.used+cost(bytes) <= queueLimit }

func (in *inbox) newParcel(kind kind, from netip.AddrPort, stride int) *parcel {
	if len(in.spares) == 0 {
		return &parcel{kind: kind, from: from, stride: stride}
	}
	p := in.spares[len(in.spares)-1]
	in.spares = in.spares[:len(in.spares)-1]
	*p = parcel{kind: kind, from: from, stride: stride, bytes: p.bytes[:0]}
	return p
}

func (in *inbox) recycle(p *parcel) {
	if len(in.spares) < maxSpares {
		in.spares = append(in.spares, p)
	}
}

func (in *inbox) add(p *parcel, due time.Time) {
	in.serial++
	p.due, p.serial = due, in.serial
	in.used += cost(len(p.bytes))
	heap.Push(&in.waiting, p)
}

// take fills batch with the next parcels that have arrived and are of one kind.
// If none has arrived, it returns how long the next will take, or 0 if there is none.
func (in *inbox) take(batch []*parcel, now time.Time) ([]*parcel, time.Duration) {
	for len(in.waiting) > 0 && len(batch) < cap(batch) {
		next := in.waiting[0]
		if wait := next.due.Sub(now); wait > 0 {
			return batch, wait
		}
		if len(batch) > 0 && next.kind != batch[0].kind {
			break
		}
		heap.Pop(&in.waiting)
		in.used -= cost(len(next.bytes))
		batch = append(batch, next)
	}
	return batch, 0
}

// arrivals implements heap.Interface.
type arrivals []*parcel

func (a arrivals) Len() int      { return len(a) }
func (a arrivals) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *arrivals) Push(p any)   { *a = append(*a, p.(*parcel)) }

func (a arrivals) Less(i, j int) bool {
	if a[i].due.Equal(a[j].due) {
		return a[i].serial < a[j].serial
	}
	return a[i].due.Before(a[j].due)
}

func (a *arrivals) Pop() any {
	last := len(*a) - 1
	p := (*a)[last]
	(*a)[last] = nil
	*a = (*a)[:last]
	return p
}
