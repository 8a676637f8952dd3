package engine

import (
	"time"

	"github.com/rmp/rmp/core/internal/wire"
)

// dataQ holds every packet from its first mention until its record leaves the log. A
// packet's content does not depend on the epoch, so a reformation moves no payloads.
type dataQ struct {
	packets map[packetID]*packet
	recent  *packet // segments come in runs

	// orphans remembers packets that were delivered and then dropped unordered, in case
	// their source returns and sends them again.
	orphans     map[packetID]bool
	orphanOrder deque[packetID]
}

const maxOrphans = 1 << 14

// sourceState is what a receiver tracks of each sender.
type sourceState struct {
	seen     uint32 // every sequence number below it has a packet or a placeholder
	dataAt   time.Duration
	loose    *packet // an unreliable packet in reassembly
	inView   bool    // in the view that the application has
	tracked  bool    // it has been, at some time
	early    uint32  // the next packet that source order could deliver
	earlyEnd uint32  // one past the last packet delivered ahead of the total order
	passed   uint32  // the next packet for the total order to reach
	causal   uint32  // earlyEnd when the waiting causal packet came to be sent
}

func before(a, b uint32) bool { return int32(a-b) < 0 }

func (q *dataQ) find(id packetID) *packet {
	if q.recent != nil && q.recent.id == id {
		return q.recent
	}
	return q.packets[id]
}

func (e *Engine) enqueue(p *packet) {
	if old := e.dataQ.packets[p.id]; old != nil {
		e.dequeue(old)
	}
	p.refs++
	p.queued = true
	e.dataQ.packets[p.id] = p
}

func (e *Engine) dequeue(p *packet) {
	if !p.queued {
		return
	}
	p.queued = false
	delete(e.dataQ.packets, p.id)
	if e.dataQ.recent == p {
		e.dataQ.recent = nil
	}
	e.pool.release(p)
}

// expect returns the packet with this ID, or a placeholder that repair will fill.
func (e *Engine) expect(id packetID) *packet {
	if p := e.dataQ.find(id); p != nil {
		return p
	}
	p := e.pool.newPacket(id) // this reference passes to the repair list
	p.delivered = len(e.dataQ.orphans) > 0 && e.dataQ.orphans[id]
	p.askAt = e.now + e.reorderDelay()
	e.repair.wanted = append(e.repair.wanted, p)
	e.enqueue(p)
	return p
}

// slotFor finds where an arriving packet belongs, or returns nil if it is not wanted.
func (e *Engine) slotFor(id packetID) *packet {
	if p := e.dataQ.find(id); p != nil {
		return p
	}
	source := e.peers.byBoot[id.boot]
	if source == nil || source.index < 0 || source == e.self {
		e.stats.Stale++
		return nil
	}
	next := e.log.tip.next[source.index]
	if id.seq-next >= 2*maxPending {
		e.stats.Stale++
		return nil
	}
	if e.pool.inUse > e.cfg.memoryLimit() || e.stalledFollower() {
		e.stats.Overflow++
		return nil
	}
	if source.seen-next > 2*maxPending {
		source.seen = next
	}
	// A later packet shows that what is missing of the earlier ones is lost.
	for seq := source.seen - 1; before(seq, id.seq); seq++ {
		if !before(seq, next) {
			e.askNow(e.expect(packetID{id.boot, seq}))
		}
	}
	if !before(id.seq, source.seen) {
		source.seen = id.seq + 1
	}
	return e.expect(id)
}

func (e *Engine) receiveData(d *wire.Data, forward, multicast bool) {
	e.stats.SegmentsReceived++
	if d.QoS == wire.Unreliable {
		e.receiveUnreliable(d, forward)
		return
	}
	p := e.slotFor(packetID{d.Boot, d.Seq})
	if p == nil {
		return
	}
	if p.missing&(1<<d.Index) == 0 {
		if p.asks > 0 && !multicast && int(d.Index) < p.segments()-1 {
			// It was asked for too soon, and this is how long an answer really takes.
			// A last segment may instead be its source's own repeat.
			e.repair.rtt.sample(min(e.now-p.askedAt, e.cfg.FailTimeout))
		}
		return
	}
	if p.stride == 0 && e.pool.inUse > e.cfg.memoryLimit() && !e.neededNext(p) {
		e.stats.Overflow++
		return
	}
	if p.stride != 0 && d.Index == p.filled+1 && (p.asks == 0 || p.filledAt > p.askedAt) {
		e.repair.pace = max(min(e.now-p.filledAt, e.cfg.probeInterval()), e.repair.pace*7/8)
	}
	if !e.fill(p, d) {
		return
	}
	p.filled, p.filledAt = d.Index, e.now
	p.forward = p.forward || forward
	if p != e.dataQ.recent {
		e.dataQ.recent = p
		if source := e.peers.byBoot[d.Boot]; source != nil && p.asks == 0 {
			source.dataAt = e.now
		}
	}
	switch {
	case p.complete():
		e.repaired(p)
		e.relay(p)
		e.deliverEarly(p)
	case p.asks == 0 && int(d.Index) == p.segments()-1:
		e.askNow(p)
	default:
		p.askAt = max(p.askAt, e.now+e.reorderDelay())
	}
}

// fill copies a new segment into p.
func (e *Engine) fill(p *packet, d *wire.Data) bool {
	if p.stride == 0 {
		p.source, p.qos, p.handler, p.more = d.Source, d.QoS, d.Handler, d.More
		e.pool.allocate(p, int(d.Total), int(d.Stride))
	} else if len(p.payload) != int(d.Total) || p.stride != int(d.Stride) {
		e.stats.Malformed++
		return false
	}
	bit := uint64(1) << d.Index
	if p.missing&bit == 0 {
		return false
	}
	copy(p.payload[int(d.Index)*p.stride:], d.Bytes)
	p.missing &^= bit
	return true
}

// receiveUnreliable assembles one packet for each source, and gives it up for a later one.
func (e *Engine) receiveUnreliable(d *wire.Data, forward bool) {
	source := e.peers.byBoot[d.Boot]
	if source == nil || !source.inView || source == e.self || source.loose != nil && before(d.Seq, source.loose.id.seq) {
		e.stats.Stale++
		return
	}
	if source.loose == nil || source.loose.id.seq != d.Seq {
		e.dropLoose(source)
		source.loose = e.pool.newPacket(packetID{d.Boot, d.Seq})
	}
	if p := source.loose; e.fill(p, d) && p.complete() {
		p.forward = forward
		e.relay(p)
		e.deliverUnreliable(p)
	}
}

func (e *Engine) dropLoose(source *peer) {
	if source.loose != nil {
		e.pool.release(source.loose)
		source.loose = nil
	}
}

// dropUnorderable drops the packets that no record names and none can, and reports
// whether the application has seen any of them.
func (e *Engine) dropUnorderable() (delivered bool) {
	var orphans []packetID
	for id, p := range e.dataQ.packets {
		if p.records > 0 || id.boot == e.self.boot && p.at == 0 && p.complete() || e.log.tip.awaits(id) {
			continue
		}
		if p.delivered {
			orphans = append(orphans, id)
		}
		e.dequeue(p)
	}
	e.dataQ.remember(orphans)
	return len(orphans) > 0
}

func (q *dataQ) remember(orphans []packetID) {
	if q.orphans == nil {
		q.orphans = map[packetID]bool{}
	}
	sortIDs(orphans) // map order must not decide which are forgotten first
	for _, id := range orphans {
		q.orphans[id] = true
		q.orphanOrder.push(id)
	}
	for q.orphanOrder.len() > maxOrphans {
		delete(q.orphans, q.orphanOrder.popFront())
	}
}
