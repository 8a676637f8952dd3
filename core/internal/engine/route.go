package engine

import (
	"cmp"
	"slices"
	"time"
)

// router chooses the next token site in a ring whose members all report. The token goes round those who send, and
// rests with a lone sender. Any route is safe, since a commit counts statuses and not passes.
type router struct {
	*process
	own         penalty       // for pauses of this process
	arrivedAt   time.Duration // when the token last came here
	movedOnAt   time.Duration // when it was last handed on for a member whose packets do not arrive
	overlooked  *peer         // that member, until the token has moved
	lastStandIn int           // who took it then
}

// penalty keeps a member off the token's route, for longer each time that it is late again.
type penalty struct{ until, length time.Duration }

const (
	// A member is late if its report takes this long, and lateFactor times as long as the majority's.
	lateReport = 4 * time.Millisecond
	lateFactor = 3
	// latePause is the stop that makes a process call itself late.
	latePause = 10 * time.Millisecond

	minPenalty = 100 * time.Millisecond
	maxPenalty = 5 * time.Second
	// penaltyFactor is how many times as long as a delay its penalty lasts, at least.
	penaltyFactor = 8

	// tenure is how long a site that is busy with its own packets keeps the token from other senders. It orders
	// their packets meanwhile.
	tenure = 2 * time.Millisecond
)

func (pn *penalty) active(now time.Duration) bool { return pn.length > 0 && now < pn.until }

// impose follows a delay of this length.
func (pn *penalty) impose(now, delay time.Duration) {
	switch {
	case pn.length == 0 || now > pn.until+4*pn.length:
		pn.length = minPenalty
	case now > pn.until-pn.length/2: // the reports of one delay count once
		pn.length *= 2
	case penaltyFactor*delay <= pn.length:
		return
	}
	pn.length = min(max(pn.length, penaltyFactor*delay), maxPenalty)
	pn.until = now + pn.length
}

func (rt *router) judge(p *peer, delay time.Duration) {
	if delay > max(lateReport, lateFactor*rt.reporter.usual) {
		p.penalty.impose(rt.now, delay)
	}
}

func (rt *router) notePause(d time.Duration) {
	if d >= latePause {
		rt.own.impose(rt.now, d)
	}
}

func (rt *router) noteRecord(r *record) {
	if r.next == rt.cfg.Addr && r.site != rt.cfg.Addr {
		rt.arrivedAt = rt.now
	}
}

// late reports that this process would make a poor site.
func (rt *router) late() bool { return rt.own.active(rt.now) || rt.sender.awaitsWitness() }

// fit reports that p is at least as able a site as this process.
func (rt *router) fit(p *peer) bool {
	return rt.usable(p) && !p.status.Late && !p.penalty.active(rt.now) && !p.excused() && int(p.status.Faults) <= rt.liveness.faults
}

// keepsUp reports that p is not far behind, though it may be late.
func (rt *router) keepsUp(p *peer) bool { return rt.reporter.delayOf(p) < rt.cfg.heartbeat()/2 }

func (rt *router) usable(p *peer) bool {
	return p != rt.self && rt.reports(&p.status) && !rt.liveness.inDoubt(p)
}

// nextSite is the first fit member, in ring order, that has a packet in this ACK; or this process.
func (rt *router) nextSite(ack *record) *peer {
	if rt.sender.busy() && rt.within(rt.arrivedAt, tenure) {
		return rt.self
	}
	ring, next, nearest := rt.peers.ring, rt.self, len(rt.peers.ring)
	for i := range ack.ids {
		p := rt.peers.byBoot[ack.ids[i].Boot]
		if turn := (p.index - rt.self.index + len(ring)) % len(ring); turn < nearest && rt.fit(p) {
			next, nearest = p, turn
		}
	}
	return next
}

// bestOther is the member that would make the best site, among those that keep lets through; or nil.
func (rt *router) bestOther(keep func(*peer) bool) (best *peer) {
	rank := func(p *peer) int {
		switch {
		case !rt.keepsUp(p):
			return 3*int(p.status.Faults) + 2
		case p.status.Late:
			return 3*int(p.status.Faults) + 1
		}
		return 3 * int(p.status.Faults)
	}
	for _, p := range rt.peers.ring {
		if rt.usable(p) && keep(p) &&
			(best == nil || cmp.Or(rank(p)-rank(best), cmp.Compare(rt.reporter.delayOf(p), rt.reporter.delayOf(best))) < 0) {
			best = p
		}
	}
	return best
}

// relief is a member that should have the token instead of this process, or nil. A site that cannot reach some
// members hands on to one that can, rather than remove them.
func (rt *router) relief() *peer {
	faults, late := rt.liveness.faults, rt.late()
	if faults == 0 && !late && rt.overlooked == nil {
		return nil
	}
	if rt.overlooked != nil {
		return rt.standIn()
	}
	return rt.bestOther(func(p *peer) bool {
		theirs := int(p.status.Faults)
		// Its status must be newer than the doubts here, or it may only have yet to notice.
		better := theirs < faults && !p.status.Late && p.statusAt > rt.liveness.faultsSince+rt.cfg.heartbeat()/2
		return better || late && rt.fit(p)
	})
}

// standIn is the next member in ring order, so that each has its turn at ordering a packet that does not reach them
// all. A fit one comes first, and last one that lags, perhaps only because this site's packets do not reach it. The
// packet's source never does: it could order what nobody can fetch.
func (rt *router) standIn() (choice *peer) {
	source, ring := rt.overlooked, rt.peers.ring
	rt.overlooked = nil
	merit := func(p *peer) int {
		switch {
		case p == nil || p == source || !rt.usable(p) || rt.reporter.delayOf(p) >= rt.cfg.doubt():
			return 0
		case !rt.keepsUp(p):
			return 1
		case !rt.fit(p):
			return 2
		}
		return 3
	}
	for turn := range ring {
		p := ring[(rt.lastStandIn+1+turn)%len(ring)]
		if merit(p) > merit(choice) {
			choice = p
		}
	}
	if choice != nil {
		rt.lastStandIn = choice.index
	}
	return choice
}

// hearUnordered takes a member's word that its packets have long waited for this site. The fault may be at either
// end, so both leave the route.
func (rt *router) hearUnordered(p *peer) {
	if rt.token.holdsToken() && !rt.within(rt.movedOnAt, rt.cfg.heartbeat()) && !rt.backpressure.ringLags() && !rt.orderedUnbeknown(p) {
		p.penalty.impose(rt.now, rt.cfg.heartbeat())
		rt.own.impose(rt.now, rt.cfg.heartbeat())
		rt.overlooked, rt.movedOnAt = p, rt.now
	}
}

// orderedUnbeknown reports that a packet of p has been ordered beyond the end of its log.
func (rt *router) orderedUnbeknown(p *peer) bool {
	for i := rt.log.after(max(rt.haveOf(p), rt.log.base)); i < rt.log.records.end; i++ {
		if slices.ContainsFunc(rt.log.records.at(i).packets, func(q *packet) bool { return q.id.boot == p.boot }) {
			return true
		}
	}
	return false
}
