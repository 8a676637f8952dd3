package engine

import (
	"slices"

	"github.com/rmp/rmp/core/internal/wire"
)

// reports tells whether a status speaks of this log. Only such a status counts toward a commit.
func (e *Engine) reports(s *wire.Status) bool {
	return s.Group == e.group && s.LogEpoch == e.logEpoch && s.Promised == s.LogEpoch
}

// have is how much of this log p is known to hold.
func (e *Engine) have(p *peer) uint64 {
	switch {
	case p == e.self:
		return e.log.tip.at
	case e.reports(&p.status):
		return p.status.Have
	}
	return 0
}

// kept is how much of this log p is known to hold through a crash of the group's kind.
func (e *Engine) kept(p *peer) uint64 {
	switch {
	case p == e.self:
		return e.synced()
	case e.reports(&p.status):
		return p.status.Synced
	}
	return 0
}

// majorityPosition is the highest position that a majority of the list's voters have
// reached, or 0 if that is below floor.
func (e *Engine) majorityPosition(l *wire.List, position func(*Engine, *peer) uint64, floor uint64) uint64 {
	var space [wire.MaxVoters]uint64
	positions, needed := space[:0], majority(len(l.Voters))
	for _, p := range e.voterPeers(l) {
		if t := position(e, p); t >= floor {
			positions = append(positions, t)
		}
	}
	if len(positions) < needed {
		return 0
	}
	slices.Sort(positions)
	return positions[len(positions)-needed]
}

// advanceCommit commits t when a majority of the voters at t hold it in this epoch, and
// t is not before the epoch's opening list. Earlier records commit with it.
func (e *Engine) advanceCommit() {
	q := &e.log
	if q.committed == q.records.end || e.frozen() {
		return
	}
	commit := e.peers.commit
	if e.unborn() && commit == 0 && !e.foundersHoldFirstList() {
		return
	}
	consider := func(l *wire.List, through uint64) {
		t := min(e.majorityPosition(l, (*Engine).kept, max(commit, q.settled.at)+1), through)
		if t >= l.At && t >= q.tip.list.Opening {
			commit = max(commit, t)
		}
	}
	list := q.settled.list
	for i := q.committed; list != q.tip.list && i < q.records.end; i++ {
		if r := q.records.at(i); r.change != nil {
			consider(list, r.first-1)
			list = &r.change.List
		}
	}
	consider(list, q.tip.at)
	e.commitThrough(commit)
}

func (e *Engine) commitThrough(t uint64) {
	q := &e.log
	for q.committed < q.records.end && q.records.at(q.committed).last <= t {
		revoked := len(q.settled.list.Revoked)
		q.settled.apply(q.records.at(q.committed))
		q.committed++
		if len(q.settled.list.Revoked) > revoked {
			e.changes.revokedAt = e.now
		}
	}
}

func (e *Engine) advanceHeld() {
	held := e.log.tip.at
	for _, p := range e.peers.ring {
		held = min(held, e.have(p))
	}
	e.log.held = max(e.log.held, held)
}

// resilient reports whether enough members hold the packet at t for its QoS.
func (e *Engine) resilient(qos wire.QoS, t uint64) bool {
	committed := t <= e.log.settled.at
	switch {
	case !e.inRing() || qos == wire.MajorityResilient:
		return committed
	case qos <= wire.TotallyOrdered:
		return committed || !e.frozen()
	case e.frozen():
		return false // the holders are counted in the next ring
	}
	// A member that joined after t passes the token without having delivered t.
	members, holders := 0, 0
	for i, p := range e.peers.ring {
		if e.log.tip.list.Members[i].Since < t {
			members++
			if e.kept(p) >= t {
				holders++
			}
		}
	}
	if qos == wire.TotallyResilient {
		return committed && holders == members
	}
	return holders >= min(int(qos-wire.TotallyOrdered), members) && (committed || holders > 0)
}
