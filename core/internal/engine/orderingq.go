package engine

import (
	"sort"

	"github.com/rmp/rmp/core/internal/wire"
)

// orderingQ is the log: every record in (base, tip.at], with all of its packets.
type orderingQ struct {
	records   deque[*record]
	base      uint64
	baseEpoch wire.Epoch
	total     uint64 // the cost of all records ever logged
	frontier  frontier

	tip     ledger // after the last record: "have"
	settled ledger // after the last committed record: "commit"
	held    uint64 // every member of the ring has the log up to here

	committed int // index of the first uncommitted record
}

// costFrom is the cost of the records from index i on.
func (q *orderingQ) costFrom(i int) int {
	if i >= q.records.end {
		return 0
	}
	return int(q.total - q.records.at(i).offset)
}

// after is the index of the first record that ends after t.
func (q *orderingQ) after(t uint64) int {
	return q.records.begin + sort.Search(q.records.len(), func(i int) bool {
		return q.records.at(q.records.begin+i).last > t
	})
}

// endsAt reports whether a record of this epoch ends at t. Two logs for which it does
// are the same up to t.
func (q *orderingQ) endsAt(t uint64, epoch wire.Epoch) bool {
	if t <= q.base || t > q.tip.at {
		return t == q.base && epoch == q.baseEpoch
	}
	r := q.records.at(q.after(t - 1))
	return r.last == t && r.epoch == epoch
}

// frontierFor picks the log that a sender's records belong to, if it is one being built here.
func (e *Engine) frontierFor(sender *wire.Status) *frontier {
	switch {
	case sender.Group != e.group || e.blank():
	case e.staging != nil && e.staging.fedBy(sender):
		return &e.staging.frontier
	case sender.LogEpoch == e.logEpoch && !e.frozen():
		return &e.log.frontier
	}
	return nil
}

// admitRecord returns the frontier that wants the record at first, after answering a
// sender that repeats itself.
func (e *Engine) admitRecord(sender *peer, p *wire.Packet, first uint64, next wire.ProcessID) *frontier {
	if e.staging == nil && p.Status.LogEpoch != e.logEpoch {
		e.chooseLog()
	}
	f := e.frontierFor(&p.Status)
	if f == nil || f != &e.log.frontier && e.staging.unproven {
		e.stats.Stale++
		return nil
	}
	if f == &e.log.frontier {
		if first <= e.log.tip.at && (next == e.cfg.Addr || first == e.log.tip.list.Opening) {
			e.answerRepeatedPass(sender, first)
		}
		if f.linked.len() >= maxAhead || e.stalledFollower() {
			return nil
		}
	}
	if !f.wants(first) {
		return nil
	}
	return f
}

// addACK is the thesis's Add-ACK.
func (e *Engine) addACK(sender *peer, p *wire.Packet) {
	first := widen(p.ACK.Timestamp, p.Status.Have)
	if f := e.admitRecord(sender, p, first, p.ACK.Next); f != nil {
		e.addRecord(f, e.pool.ackRecord(first, &p.ACK))
	}
}

// addNewList is the thesis's Add-New-List.
func (e *Engine) addNewList(sender *peer, p *wire.Packet) {
	switch n := &p.NewList; {
	case n.IsCheckpoint:
		e.receiveCheckpoint(&p.Status, n)
	case len(n.List.Members) == 0 || len(n.List.Voters) == 0:
		e.stats.Malformed++
	default:
		if f := e.admitRecord(sender, p, n.List.At, n.Next); f != nil {
			change := *n
			change.List = n.List.Clone()
			e.addRecord(f, e.pool.listRecord(&change))
		}
	}
}

func (m *pool) ackRecord(first uint64, a *wire.ACK) *record {
	r := m.newRecord()
	r.first, r.last, r.epoch = first, first+uint64(len(a.Packets)), a.Epoch
	r.site, r.next, r.ids = a.Current, a.Next, append(r.ids, a.Packets...)
	return r
}

func (m *pool) listRecord(n *wire.NewList) *record {
	r := m.newRecord()
	r.first, r.last, r.epoch = n.List.At, n.List.At, n.Epoch
	r.site, r.next, r.change = n.Current, n.Next, n
	return r
}

// describe makes p the packet that carries r.
func (r *record) describe(p *wire.Packet) *wire.Packet {
	if r.change != nil {
		p.Type, p.NewList = wire.TypeNewList, *r.change
	} else {
		p.Type = wire.TypeACK
		p.ACK = wire.ACK{Current: r.site, Next: r.next, Timestamp: uint32(r.first), Packets: r.ids, Epoch: r.epoch}
	}
	return p
}

// updateOrderingQ is the thesis's Update-OrderingQ: it logs each record whose packets are here.
func (e *Engine) updateOrderingQ() {
	linked := &e.log.frontier.linked
	for linked.len() > 0 && !e.frozen() && linked.front().complete() {
		e.appendRecord(linked.popFront())
	}
}

func (e *Engine) appendRecord(r *record) {
	q := &e.log
	r.offset = q.total
	q.total += uint64(r.cost())
	q.records.push(r)
	q.tip.apply(r)
	for i, p := range r.packets {
		p.at = r.first + 1 + uint64(i)
	}
	e.noteToken(r)
	if r.change != nil {
		e.consumeRequest(r)
		e.adoptList()
	}
}

// cutLog removes the records from index i on, none of them committed.
func (e *Engine) cutLog(i int) {
	q := &e.log
	if i == q.records.end {
		return
	}
	e.undeliver(i)
	for q.records.end > i {
		r := q.records.popBack()
		q.total = r.offset
		for _, p := range r.packets {
			p.at = 0
		}
		e.discard(r)
	}
	q.tip = q.settled.clone()
	for j := q.committed; j < q.records.end; j++ {
		q.tip.apply(q.records.at(j))
	}
	q.held = min(q.held, q.tip.at)
	e.disk.cut(q.tip.at)
	e.unorderSent()
	e.adoptList()
}

// trimLog forgets the oldest records once nobody in the ring can need them and the tail is full.
func (e *Engine) trimLog() {
	q := &e.log
	for q.records.begin < min(q.committed, e.delivery.next) && q.costFrom(q.records.begin) > e.cfg.Tail {
		r := q.records.front()
		if r.last > e.synced() || r.last > q.held && e.inRing() {
			return
		}
		e.dropOldestRecord()
	}
}

func (e *Engine) dropOldestRecord() {
	r := e.log.records.popFront()
	e.log.base, e.log.baseEpoch = r.last, r.epoch
	for _, p := range r.packets {
		e.dequeue(p)
	}
	e.discard(r)
}
