package engine

import (
	"time"

	"github.com/rmp/rmp/core/internal/engine/roster"
	"github.com/rmp/rmp/core/internal/wire"
)

// liveness is failure detection. It judges by time, never by a count of retries.
type liveness struct {
	*process
	groupHeard  time.Duration // when a working member of this group was last heard
	multicastAt time.Duration // when a multicast last came from the ring

	live        int           // how many members of the ring are heard, and in this epoch
	faults      int           // how many are in doubt
	faultsSince time.Duration // when that number last rose
	quorum      bool          // enough are heard for the group to go on; false while blank
	halted      bool          // the operator has been told that they are not
}

func (lv *liveness) discountPause(d time.Duration) {
	postpone(d, &lv.groupHeard, &lv.multicastAt)
}

func (lv *liveness) discountWrite(d time.Duration) {
	for _, p := range lv.peers.ring {
		p.agreed = min(p.agreed+d, max(p.agreed, p.heard))
	}
}

func (lv *liveness) noteMember(p *peer) { lv.groupHeard = max(lv.groupHeard, p.heard) }
func (lv *liveness) noteMulticast()     { lv.multicastAt = lv.now }
func (lv *liveness) forgetQuorum()      { lv.quorum = false }

// alive reports that p has been heard within d.
func (pr *process) alive(p *peer, d time.Duration) bool {
	return p == pr.self || p != nil && !p.refused && pr.within(p.heard, d)
}

func (lv *liveness) deaf(p *peer) bool {
	return p.deafAt-p.deafSince >= lv.cfg.doubt() && lv.within(p.deafAt, 2*lv.cfg.heartbeat())
}

// inDoubt reports a sign that p and this process cannot exchange packets, which may yet pass.
func (lv *liveness) inDoubt(p *peer) bool {
	return p != lv.self && (p.refused || !lv.within(p.agreed, lv.cfg.doubt()) || lv.within(p.deafAt, 2*lv.cfg.heartbeat()))
}

// patienceWith is how long p may be out of this epoch. One that waits for its disk gets time for a few writes, as
// slow as those here.
func (lv *liveness) patienceWith(p *peer) time.Duration {
	if lv.cfg.Durable && lv.alive(p, lv.cfg.doubt()) {
		return lv.cfg.FailTimeout + 4*lv.disk.writeTime
	}
	return lv.cfg.FailTimeout
}

// timeToFetch is what a repair may take beyond the usual timeouts: next to nothing, unless the links' queues are full.
func (pr *process) timeToFetch() time.Duration {
	roundTrip := max(pr.sender.rtt.Longest(), pr.repair.rtt.Longest(), pr.reporter.usual)
	return min(2*roundTrip, 4*pr.cfg.FailTimeout)
}

// patienceWithPass is how long the next site may take to fetch what it lacks. Once the pass has committed, the
// data has evidently reached the others.
func (lv *liveness) patienceWithPass() time.Duration {
	if lv.log.commit.at >= lv.token.pass && lv.routed() {
		return lv.cfg.FailTimeout + lv.timeToFetch()
	}
	return max(lv.cfg.SlowTimeout, 2*lv.cfg.FailTimeout)
}

// fault says why the ring cannot go on with p, or is empty.
func (lv *liveness) fault(p *peer) string {
	switch {
	case p == lv.self:
	case p.refused:
		return "its process is gone"
	case !lv.within(p.agreed, lv.patienceWith(p)):
		return "it is silent"
	case lv.deaf(p):
		return "it cannot hear this member"
	case lv.token.passing && p == lv.token.passTo && !lv.within(max(lv.token.passedAt, p.haveAt), lv.patienceWithPass()):
		return "it answers, but data does not reach it"
	}
	return ""
}

// watchRing probes the members that are in doubt, and asks for unicast from those whose
// multicast does not arrive.
func (lv *liveness) watchRing() {
	faults := 0
	for _, p := range lv.peers.ring {
		if lv.inDoubt(p) {
			faults++
		}
		switch {
		case p == lv.self:
		case !lv.within(p.agreed, lv.cfg.doubt()) && lv.within(p.agreed, 2*lv.cfg.FailTimeout):
			lv.pings.probe(p)
			lv.sweepBy(lv.now + lv.cfg.probeInterval())
		case !lv.within(p.agreed, lv.cfg.doubt()) || lv.fault(p) != "" || lv.out.missesMulticast(p):
			if !lv.within(p.probedAt, lv.cfg.heartbeat()/2) {
				lv.pings.probe(p)
			}
		default:
			lv.sweepBy(p.agreed + lv.cfg.doubt())
		}
	}
	if faults > lv.faults {
		lv.faultsSince = lv.now
	}
	lv.faults = faults
}

func (lv *liveness) votersHeard(d time.Duration) int {
	heard := 0
	for _, v := range lv.log.have.list.Voters {
		if p := lv.peers.voterPeer(v.ID); lv.alive(p, d) && (p == lv.self || p.status.Group == lv.group) {
			heard++
		}
	}
	return heard
}

// enoughHeard reports whether a reformation among those heard within d could succeed.
func (lv *liveness) enoughHeard(d time.Duration) bool {
	list, all := lv.log.have.list, 1
	for _, p := range lv.peers.all {
		if p != lv.self && lv.alive(p, d) && p.status.Group == lv.group && p.status.Role != wire.RoleListener {
			all++
		}
	}
	return lv.enough(roster.MinSize(list), len(list.Voters), lv.votersHeard(d), all)
}

// awaitsDisks reports that no majority can be had without voters that wait for their disks. A new epoch would only
// give them more to write.
func (lv *liveness) awaitsDisks() bool {
	list, busy := lv.log.have.list, 0
	for _, p := range lv.peers.voterPeers(list) {
		if p != lv.self && storing(&p.status) && lv.alive(p, lv.cfg.FailTimeout) && p.status.Group == lv.group {
			busy++
		}
	}
	return busy > 0 && lv.votersHeard(lv.cfg.FailTimeout)-busy < roster.Majority(len(list.Voters))
}

// enough is the quorum of a quorum group, and the minimum size of an open one.
func (lv *liveness) enough(minSize uint8, voters, votersPresent, allPresent int) bool {
	switch {
	case !lv.open() || minSize == wire.MinSizeMajority:
		return votersPresent >= roster.Majority(voters)
	case minSize == wire.MinSizeAll:
		return votersPresent == voters
	}
	return allPresent >= int(minSize)
}

// memberHeard reports that another process passes the token in this log.
func (lv *liveness) memberHeard(d time.Duration) bool {
	for _, p := range lv.peers.all {
		if p != lv.self && lv.alive(p, d) && p.status.Role == wire.RoleMember && lv.reports(&p.status) {
			return true
		}
	}
	return false
}

func (lv *liveness) countLive() {
	lv.live = 0
	for _, p := range lv.peers.ring {
		if p == lv.self || lv.alive(p, lv.cfg.FailTimeout) && lv.reports(&p.status) {
			lv.live++
		}
	}
}

func (lv *liveness) watchQuorum() {
	timeout := lv.cfg.FailTimeout
	lv.countLive()
	had, voters := lv.quorum, len(lv.log.have.list.Voters)
	lv.quorum = !lv.cfg.Listener && lv.enoughHeard(timeout) || lv.open() && lv.votersHeard(timeout) == voters ||
		!lv.inRing() && lv.within(lv.groupHeard, timeout)
	switch {
	case lv.quorum && !had:
		// The rest of a healed network is about to be heard too.
		for _, p := range lv.peers.ring {
			p.agreed = max(p.agreed, lv.now-lv.cfg.doubt())
		}
		if lv.halted {
			lv.halted = false
			lv.inform("enough of the group is reachable again")
		}
	case !lv.quorum && had && lv.delivery.started && !lv.joining.leaving:
		lv.halted = true
		lv.warn("too little of the group is reachable; nothing commits until more returns",
			"voters_heard", lv.votersHeard(timeout), "voters", voters)
	}
}

// Quorum reports whether enough of the group is heard for it to go on.
func (e *Engine) Quorum() bool { return e.liveness.quorum }

func (lv *liveness) hearsMulticast() bool { return lv.within(lv.multicastAt, lv.cfg.doubt()) }
