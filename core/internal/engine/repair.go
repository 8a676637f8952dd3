package engine

import (
	"math/bits"
	"slices"
	"time"

	"github.com/rmp/rmp/core/internal/engine/flow"
	"github.com/rmp/rmp/core/internal/wire"
)

// repairs is the asking half of NACK repair; answer.go is the other.
type repairer struct {
	*process
	wanted   []*packet // incomplete packets, oldest first
	rtt      flow.RTT
	pace     time.Duration // the longest recent pause between two segments of a packet
	requests []gapRequest
	credit   int // bytes that listeners may still draw before the next heartbeat

	promisedAt time.Duration // when this process last promised an epoch, which interrupts the fetching
}

type gapRequest struct {
	to  *peer
	gap wire.Gap
}

const (
	minRepairTimeout = time.Millisecond
	recordsPerNACK   = 256 // timestamps
	congestionCode   = 2   // "probable network congestion"
)

// reorderDelay is how long something known to exist may be late before it counts as lost.
func (rp *repairer) reorderDelay() time.Duration {
	delay := min(max(4*rp.pace, 500*time.Microsecond), 2*rp.cfg.probeInterval())
	if !rp.inRing() && !rp.liveness.hearsMulticast() || rp.install.staging != nil {
		return 0 // nothing comes unasked
	}
	return delay
}

func (rp *repairer) repairTimeout(asks int) time.Duration {
	// Loss is likelier than delay, so back off only after a second try.
	rtt := &rp.rtt
	return min(rtt.Timeout(minRepairTimeout, asks/2), max(rp.cfg.heartbeat(), min(rtt.Timeout(0, 0), rp.cfg.FailTimeout)))
}

// want takes over a reference to p, and asks for it unless it comes by itself.
func (rp *repairer) want(p *packet) {
	p.noticedAt, p.askAt = rp.now, rp.now+rp.reorderDelay()
	rp.wanted = append(rp.wanted, p)
}

func (rp *repairer) notePromise() { rp.promisedAt = rp.now }

func (rp *repairer) notePace(pause time.Duration) {
	rp.pace = max(min(pause, rp.cfg.probeInterval()), rp.pace*7/8)
}

func (rp *repairer) noteLateAnswer(p *packet) {
	rp.rtt.Sample(min(rp.now-p.askedAt, rp.cfg.FailTimeout))
}

func (rp *repairer) askNow(p *packet) {
	if p.asks == 0 {
		p.askAt = never
	}
}

func (rp *repairer) repaired(p *packet) {
	if p.asks == 1 {
		rp.rtt.Sample(rp.now - p.askedAt)
	}
}

// neededNext reports whether the log is waiting for p.
func (rp *repairer) neededNext(p *packet) bool {
	f, complete := rp.fetching()
	if f.linked.len() > complete {
		for _, q := range f.linked.at(f.linked.begin + complete).packets {
			if q == p {
				return true
			}
		}
	}
	return false
}

// fetching is the frontier that repair works on, and how many of its records are complete.
func (rp *repairer) fetching() (f *frontier, complete int) {
	if rp.install.staging != nil {
		return &rp.install.staging.frontier, rp.install.staging.complete
	}
	return &rp.log.frontier, 0
}

// reached is the end of what has been fetched whole.
func (rp *repairer) reached() uint64 {
	f, complete := rp.fetching()
	if f.linked.len() > complete {
		return f.linked.at(f.linked.begin+complete).first - 1
	}
	return f.end
}

// vainAsks is how often something must have been asked for, before time can show that it will not come.
const vainAsks = 6

// starved reports that what the log needs next has long been asked for in vain.
func (rp *repairer) starved() bool {
	f, complete := rp.fetching()
	patience := max(rp.cfg.FailTimeout+rp.timeToFetch(), 2*rp.rtt.Timeout(0, 0))
	if rp.within(max(rp.promisedAt, rp.lease.resumedAt), patience) {
		return false
	}
	if f.linked.len() == complete {
		return f.behind && f.asks >= vainAsks && !rp.within(f.askedSince, patience)
	}
	return slices.ContainsFunc(f.linked.at(f.linked.begin+complete).packets, func(p *packet) bool {
		return !p.complete() && p.vainAsks >= vainAsks && !rp.within(p.vainSince, patience)
	})
}

// unfetchable reports that this process is starved of something that has not committed. Had it committed, the fault
// would lie here.
func (rp *repairer) unfetchable() bool {
	return rp.starved() && !slices.ContainsFunc(rp.peers.all, func(p *peer) bool {
		return rp.supplies(p) && p.status.Commit > rp.reached()
	})
}

// markBarren notes who claims to have what cannot be fetched.
func (rp *repairer) markBarren() {
	for _, p := range rp.peers.all {
		if rp.supplies(p) && p.status.Have > rp.reached() {
			p.barren = rp.now
		}
	}
}

// supplies reports whether p has the log that is being fetched.
func (rp *repairer) supplies(p *peer) bool {
	if p == rp.self || !rp.within(p.heard, rp.cfg.FailTimeout) || p.refused || p.status.Have == 0 || p.status.Role == wire.RoleListener {
		return false
	}
	if rp.install.staging != nil {
		return rp.install.staging.fedBy(&p.status)
	}
	return p.status.Group == rp.group && p.status.LogEpoch == rp.logEpoch
}

// responder picks who to ask for what follows t, a different one at each try. It prefers
// those who have not trimmed it; the others answer with a checkpoint.
func (rp *repairer) responder(t uint64, try int) *peer {
	var space [wire.MaxMembers]*peer
	able := space[:0]
	var fallback *peer
	for _, p := range rp.peers.all {
		switch {
		case !rp.supplies(p):
		case p.status.Base <= t && t < p.status.Have && len(able) < len(space):
			able = append(able, p)
		case t < p.status.Have || rp.install.staging != nil && fallback == nil:
			fallback = p
		}
	}
	if len(able) == 0 {
		return fallback
	}
	return able[(uint64(try)+rp.self.boot>>generationBits)%uint64(len(able))]
}

func (rp *repairer) request() {
	idle := rp.install.staging == nil && (rp.blank() || rp.frozen()) || rp.unstored() || rp.delivery.stalledFollower()
	if !idle {
		rp.requestRecords()
	}
	if len(rp.wanted) > 0 {
		rp.requestPackets(idle)
	}
}

// requestRecords asks for the ACKs and New Lists between the frontier and what others have.
func (rp *repairer) requestRecords() {
	f, _ := rp.fetching()
	after, epoch := f.end, f.endEpoch
	reached := rp.reached()
	if reached < f.end && rp.trimmedEverywhere(reached) {
		after = reached // draws a checkpoint
	} else if !rp.lacksRecords(f) {
		f.behind = false
		return
	}
	if !f.behind {
		f.behind, f.askedThrough, f.askAt, f.asks = true, 0, rp.now+rp.reorderDelay(), 0
	}
	answered := f.askedThrough != 0 && f.end >= f.askedThrough && after == f.end
	hole := f.askedThrough == 0 && len(f.ahead) > 0
	if !answered && !hole && !rp.due(f.askAt) {
		return
	}
	to := rp.responder(after, f.asks)
	if to == nil {
		return
	}
	f.askedThrough = max(min(to.status.Have, after+recordsPerNACK), after+1)
	for first := range f.ahead {
		if first > after+1 {
			f.askedThrough = min(f.askedThrough, first-1)
		}
	}
	f.askAt = rp.now + rp.repairTimeout(f.asks)
	if f.asks++; f.asks == 1 {
		f.askedSince = rp.now
	}
	rp.wakeAt(f.askAt)
	p := rp.nack()
	p.NACK.Timestamp, p.NACK.After, p.NACK.Through, p.NACK.AfterEpoch = uint32(after+1), after, f.askedThrough, epoch
	p.NACK.Checkpoint = rp.install.staging != nil && rp.install.staging.needsCheckpoint
	rp.out.unicast(to.addr, rp.out.encode(p))
}

func (rp *repairer) lacksRecords(f *frontier) bool {
	if rp.install.staging != nil {
		return !rp.install.staging.linkedAll()
	}
	return f.linked.len() < maxAhead/2 && rp.peers.highestHave > f.end
}

func (rp *repairer) trimmedEverywhere(t uint64) bool {
	p := rp.responder(t, 0)
	return p != nil && p.status.Base > t
}

func (rp *repairer) nack() *wire.Packet {
	p := rp.out.control(wire.TypeNACK)
	p.NACK = wire.NACK{Requester: rp.cfg.Addr, Congestion: congestionCode, Unicast: true, Gaps: p.NACK.Gaps[:0]}
	return p
}

// requestPackets asks for missing segments, no more at a time than the receive buffer holds.
func (rp *repairer) requestPackets(idle bool) {
	budget := min(rp.cfg.Buffer/4, maxAnswer)
	kept := rp.wanted[:0]
	for _, p := range rp.wanted {
		if p.complete() || !p.queued {
			rp.pool.release(p)
			continue
		}
		kept = append(kept, p)
		if idle || budget <= 0 || p.records == 0 && (!rp.active() || !rp.log.have.awaits(p.id)) || rp.relay.awaits(p) {
			continue
		}
		if p.asks > 0 || rp.now >= p.askAt {
			budget -= rp.missingBytes(p)
		}
		if rp.due(p.askAt) {
			rp.requestPacket(p)
		}
	}
	clear(rp.wanted[len(kept):])
	rp.wanted = kept
	rp.sendGapRequests()
}

func (rp *repairer) missingBytes(p *packet) int {
	if p.stride == 0 {
		return wire.MaxPayload / 4 // a guess
	}
	return bits.OnesCount64(p.missing) * p.stride
}

func (rp *repairer) requestPacket(p *packet) {
	source := rp.peers.byBoot[p.id.boot]
	sourceAble := source != nil && source != rp.self && source.index >= 0 && rp.supplies(source)
	// On a slow link an ACK overtakes the data that it orders.
	if sourceAble && p.askAt != never && p.asks == 0 && !rp.due(source.flowAt+rp.reorderDelay()) {
		return
	}
	// The source comes first, as loss is its sign of congestion.
	to := source
	if !sourceAble || p.records > 0 && p.asks%2 == 1 {
		to = rp.responder(rp.reached(), p.asks/2)
	}
	p.askedAt, p.askAt = rp.now, rp.now+rp.repairTimeout(p.asks)
	p.asks++
	rp.wakeAt(p.askAt)
	if to != nil {
		if p.vainAsks++; p.vainAsks == 1 {
			p.vainSince = rp.now
		} else if p.vainAsks > 2 {
			rp.paths.suspect(to) // the NACK itself may be too large
			if !rp.within(max(to.statusAt, to.probedAt), rp.cfg.FailTimeout) {
				rp.pings.probe(to) // it may have trimmed the packet since, and its other repairs carry no status
			}
		}
		if p.stride == 0 {
			rp.countMissed(1) // the rest, once a segment shows the packet's size
		} else {
			rp.countMissed(bits.OnesCount64(p.missing))
		}
		rp.requests = append(rp.requests, gapRequest{to, wire.Gap{Boot: p.id.boot, Seq: p.id.seq, Segments: p.missing}})
	}
}

func (rp *repairer) countMissed(segments int) {
	if rp.active() || rp.cfg.Listener { // anyone else is catching up on what it was never sent
		rp.stats.SegmentsMissed += uint64(segments)
	}
}

// sendGapRequests sends each responder its requests in as few NACKs as hold them.
func (rp *repairer) sendGapRequests() {
	requests := rp.requests
	for len(requests) > 0 {
		to, p, rest := requests[0].to, rp.nack(), requests[:0]
		for _, r := range requests {
			if r.to == to && len(p.NACK.Gaps) < wire.MaxGaps(rp.paths.limit(to)) {
				p.NACK.Gaps = append(p.NACK.Gaps, r.gap)
			} else {
				rest = append(rest, r)
			}
		}
		if source := rp.peers.byBoot[p.NACK.Gaps[0].Boot]; source != nil {
			p.NACK.Source, p.NACK.Seq = source.addr, p.NACK.Gaps[0].Seq
		}
		rp.out.unicast(to.addr, rp.out.encode(p))
		requests = rest
	}
	rp.requests = requests
}
