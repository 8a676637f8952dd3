package engine

import (
	"slices"

	"github.com/rmp/rmp/core/internal/wire"
)

// A reformation stops the whole group, so a process starts one only when nothing less will do.

func (rf *reformation) consider() {
	if rf.cfg.Listener || rf.unfounded() || rf.leading || rf.unstored() {
		return
	}
	var why []any
	unfetchable := false
	switch {
	case !rf.inRing() && (rf.joining.leaving || !rf.open() && !rf.isVoter()):
	case rf.inRing() && (rf.active() || rf.install.staging != nil) && rf.repair.unfetchable():
		why, unfetchable = []any{"because", "no member can supply a packet that has been ordered"}, true
	case rf.install.staging != nil:
	case rf.active():
		if why = rf.ringFault(); why != nil && rf.catchingUp() {
			rf.sweepBy(rf.now + rf.cfg.probeInterval())
			return
		}
	case rf.now >= rf.givesUpAt && !rf.within(rf.liveness.groupHeard, rf.cfg.FailTimeout):
		why = []any{"because", "no ring is running"}
	}
	// A process that cannot win must not freeze the others, or raise the epoch.
	if why == nil || !rf.liveness.enoughHeard(rf.cfg.FailTimeout*3/5) || rf.liveness.awaitsDisks() {
		return
	}
	if unfetchable {
		rf.repair.markBarren()
	}
	rf.inform("reforming the ring", why...)
	rf.startRecovery()
}

// catchingUp reports that this process is fetching a log that is ahead of its own. The faults that it sees are in a
// list that is out of date. An open ring that has excluded it would ignore its reformation for ever.
func (rf *reformation) catchingUp() bool {
	if rf.within(rf.repair.promisedAt, rf.cfg.FailTimeout) && rf.repair.trimmedEverywhere(rf.log.have.at) {
		return true
	}
	return rf.open() && !rf.repair.starved() && slices.ContainsFunc(rf.peers.all, func(p *peer) bool {
		s := &p.status
		return rf.alive(p, rf.cfg.doubt()) && s.Role == wire.RoleMember && rf.reports(s) && s.Commit > rf.log.have.at
	})
}

func (rf *reformation) ringFault() []any {
	routed := rf.routed()
	if p := rf.peers.memberAt(rf.log.have.site); routed && p != nil && rf.cannotTakeToken(p) {
		return []any{"member", rf.log.have.list.Members[p.index].Name, "because", "it cannot fetch what it needs to use the token"}
	}
	for i, p := range rf.peers.ring {
		if fault := rf.liveness.fault(p); fault != "" && (!routed || rf.stopsRing(p)) {
			return []any{"member", rf.log.have.list.Members[i].Name, "because", fault}
		}
	}
	for _, p := range rf.peers.all {
		if p.aheadSince != never && rf.promisedMore(p) && !rf.within(p.aheadSince, rf.cfg.heartbeat()) {
			return []any{"process", p.addr.String(), "because", "it has promised a later epoch"}
		}
	}
	return nil
}

// stopsRing reports that no list can remove the faulty member p: it has the token, or the rest are too few.
func (rf *reformation) stopsRing(p *peer) bool {
	switch {
	case rf.token.holdsToken():
		return !rf.laggards.removable() && rf.route.relief() == nil
	case rf.namedTokenSite():
		// The opening has not committed. Those who cannot fetch it get their turn first.
		return !rf.alive(p, rf.cfg.FailTimeout) || !rf.within(p.agreed, rf.cfg.FailTimeout+rf.liveness.patienceWith(p))
	case p.addr != rf.log.have.site:
		return false
	case p.refused || !rf.within(p.agreed, 2*rf.cfg.FailTimeout) || rf.token.passing && !rf.liveness.inDoubt(p):
		return true
	}
	// A member that knows more, or that still hears the site, is the better judge.
	return !slices.ContainsFunc(rf.peers.ring, func(q *peer) bool {
		return q != p && rf.route.usable(q) && (q.status.Have > rf.log.have.at || int(q.status.Faults) < rf.liveness.faults)
	})
}

// cannotTakeToken reports that the named site p answers, and has long lacked part of the committed log.
func (rf *reformation) cannotTakeToken(p *peer) bool {
	return rf.haveOf(p) < rf.log.commit.at && rf.within(p.statusAt, rf.cfg.doubt()) &&
		!rf.within(max(rf.token.since, p.haveAt), 2*rf.cfg.FailTimeout+rf.timeToFetch())
}
