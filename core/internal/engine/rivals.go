package engine

import (
	"cmp"

	"github.com/rmp/rmp/core/internal/wire"
)

// A process that hears of another log decides here whether to move to it.

// compareRank orders the rings of an open group: the larger wins a merge.
func compareRank(a, b *wire.Status) int {
	return cmp.Or(cmp.Compare(a.Live, b.Live), a.LogEpoch.Compare(b.LogEpoch), cmp.Compare(a.Group, b.Group))
}

func (e *Engine) outrankedBy(s *wire.Status) bool {
	own := wire.Status{Live: uint8(e.liveness.live), LogEpoch: e.logEpoch, Group: e.group}
	return s.Role == wire.RoleMember && s.LogEpoch != e.logEpoch && e.sameKind(s) && compareRank(s, &own) > 0
}

// watchRivals times how long each process has been ahead, and reports groups that share
// this one's name and can never merge with it.
func (e *Engine) watchRivals() {
	for _, p := range e.peers.all {
		s := &p.status
		if p == e.self || !e.alive(p, e.cfg.FailTimeout) {
			p.aheadSince = never
			continue
		}
		rival := e.open() && e.outrankedBy(s)
		switch {
		case !rival && !e.promisedMore(p):
			p.aheadSince = never
		case p.aheadSince == never:
			p.aheadSince = e.now
		}
		if rival {
			e.probe(p)
		}
		mergeable := e.open() && e.sameKind(s)
		if s.Group != e.group && s.Commit > 0 && s.Role != wire.RoleListener && !mergeable && !p.conflicting && !e.unborn() {
			p.conflicting = true
			e.stats.Conflicts++
			e.warn("another group has this name; they will not merge, so stop or rename one of them", "at", p.addr.String())
		}
	}
}

// chooseLog starts fetching the best log that this process should move to, if there is one.
func (e *Engine) chooseLog() {
	e.peers.otherLogs = false
	if !e.blank() {
		e.countLive()
	}
	var best *wire.Status
	for _, p := range e.peers.all {
		s := &p.status
		if p == e.self || s.Group == 0 || s.Role == wire.RoleListener || !e.alive(p, e.cfg.doubt()) || !e.shouldFollow(p) {
			continue
		}
		if best == nil || e.open() && compareRank(s, best) > 0 || !e.open() && best.LogEpoch.Less(s.LogEpoch) {
			best = s
		}
	}
	switch {
	case best == nil || e.staging != nil && e.staging.fedBy(best) && !e.reform.leading:
	case e.blank() || best.Group != e.group || best.LogEpoch.Less(e.logEpoch):
		e.dropStaging()
		e.reform.leading = false
		e.staging = &staging{group: best.Group, epoch: best.LogEpoch, needsCheckpoint: true}
	default:
		if e.promise(best.LogEpoch); e.frozen() {
			e.stage(best.Group, best.LogEpoch, 0)
		}
	}
}

func (e *Engine) shouldFollow(p *peer) bool {
	s := &p.status
	switch {
	case s.Have == 0 || !e.sameKind(s):
		return false
	case e.blank():
		bound := e.joining.proposal != nil && s.Group == groupOf(e.joining.proposal) && s.LogEpoch.Counter > 0
		// An open group under its minimum size needs newcomers to go on.
		return bound || s.Commit > 0 && (s.Role == wire.RoleMember || s.Role == wire.RoleRecovering && e.open() && !e.cfg.Listener)
	case e.open():
		return e.shouldMerge(p)
	case s.Group != e.group:
		return e.cfg.Listener && s.Role == wire.RoleMember && s.Commit > 0 && !e.within(e.liveness.groupHeard, 2*e.cfg.FailTimeout)
	}
	return e.logEpoch.Less(s.LogEpoch) && !s.LogEpoch.Less(e.promised)
}

// shouldMerge is shouldFollow in an open group, where a promise lapses with its deadline.
func (e *Engine) shouldMerge(p *peer) bool {
	s := &p.status
	later := s.Group == e.group && e.logEpoch.Less(s.LogEpoch) && !s.LogEpoch.Less(e.promised)
	switch {
	case later && s.LogEpoch == e.promised:
		return true
	case s.Role != wire.RoleMember || s.Commit == 0:
		return false
	case e.frozen():
		return later || e.now >= e.reform.deadline && !e.reform.leading
	case s.LogEpoch == e.logEpoch:
		return false
	case e.role() != wire.RoleMember:
		return later && p.index >= 0 || !e.memberHeard(e.cfg.doubt())
	case later && p.index >= 0:
		return e.outrankedBy(s)
	}
	// A ring's size wavers while it reforms, and a ring that cannot hear this process is no use.
	steady := p.aheadSince != never && !e.within(p.aheadSince, e.cfg.FailTimeout)
	return steady && e.outrankedBy(s) && e.within(p.answered, e.cfg.doubt())
}
