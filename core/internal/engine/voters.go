package engine

import (
	"slices"

	"github.com/rmp/rmp/core/internal/wire"
)

// The voters of a quorum group change by one at a time, so that the majorities before and
// after always overlap. In an open group they are simply the ring.

func voterOf(m *wire.Member) wire.Voter { return wire.Voter{ID: m.Voter, Addr: m.Addr, Name: m.Name} }

func (e *Engine) mayChangeVoters() bool {
	list, commit := e.log.tip.list, e.log.settled.at
	return commit >= list.VotersChanged && commit >= list.Opening
}

func (e *Engine) changeVoters() *wire.NewList {
	if e.open() || !e.mayChangeVoters() {
		return nil
	}
	list := e.log.tip.list
	if i := e.expiredVoter(); i >= 0 {
		return e.dropVoter(i)
	}
	for i, p := range e.peers.ring {
		if m := &list.Members[i]; voterIndex(list, m.Voter) < 0 && e.kept(p) >= m.Since && len(list.Voters) < wire.MaxVoters {
			return e.promote(m)
		}
	}
	return nil
}

// promote gives a vote to a member that has caught up. It stands in for an absent voter:
// its own former self, if there is one.
func (e *Engine) promote(m *wire.Member) *wire.NewList {
	n := e.newList(wire.ListRingIDChanged)
	l, replaced := &n.List, -1
	for i := range l.Voters {
		if v := &l.Voters[i]; !v.Replaced && e.absent(v) && (replaced < 0 || v.Name == m.Name) {
			replaced = i
		}
	}
	if replaced >= 0 {
		l.Voters[replaced].Replaced = true
	}
	l.Voters, l.VotersChanged = append(l.Voters, voterOf(m)), l.At
	e.newRingID(l)
	return n
}

func (e *Engine) absent(v *wire.Voter) bool {
	return !e.seated(v.ID) && !e.alive(e.voterPeer(v.ID), e.cfg.FailTimeout)
}

func (e *Engine) seated(voter uint64) bool {
	return slices.ContainsFunc(e.log.tip.list.Members, func(m wire.Member) bool { return m.Voter == voter })
}

func (e *Engine) dropVoter(i int) *wire.NewList {
	n := e.newList(wire.ListRingIDChanged)
	n.List.Voters, n.List.VotersChanged = slices.Delete(n.List.Voters, i, i+1), n.List.At
	e.newRingID(&n.List)
	return n
}

// endsVote reports whether a member that goes for this cause gives up its vote. A durable
// leaver may bring its vote back, so it keeps one that the founders' number needs.
func (e *Engine) endsVote(cause wire.Cause) bool {
	return !e.open() && (!e.cfg.Durable || cause == wire.CauseEvicted || len(e.log.tip.list.Voters) > e.founders)
}

// onlyVoter reports that a member must stay until another has a vote, which needs its consent.
func (e *Engine) onlyVoter(member int) bool {
	l := e.log.tip.list
	return member >= 0 && len(l.Voters) == 1 && l.Voters[0].ID == l.Members[member].Voter
}

// makeWayForLeaver ends a failed voter's grace early, if the group would otherwise halt
// when the leaver has gone.
func (e *Engine) makeWayForLeaver(leaver int, cause wire.Cause) *wire.NewList {
	members, voters := e.log.tip.list.Members, e.log.tip.list.Voters
	if leaver < 0 || !e.endsVote(cause) || e.votersPresentWithout(members[leaver].Voter) >= majority(len(voters)-1) {
		return nil
	}
	if i := slices.IndexFunc(voters, func(v wire.Voter) bool { return !e.seated(v.ID) }); i >= 0 {
		return e.dropVoter(i)
	}
	return nil
}

func (e *Engine) expiredVoter() int {
	voters := e.log.tip.list.Voters
	if len(voters) <= e.founders {
		return -1
	}
	overdue := len(voters) == wire.MaxVoters || !e.within(e.changes.lossAt, e.cfg.VoterGrace)
	for i := range voters {
		if (overdue || voters[i].Replaced) && e.absent(&voters[i]) {
			return i
		}
	}
	return -1
}

func (e *Engine) votersPresentWithout(id uint64) int {
	present := 0
	for _, v := range e.log.tip.list.Voters {
		if v.ID != id && e.seated(v.ID) {
			present++
		}
	}
	return present
}

// retireVoter takes the vote of a member that goes for good, if the rest can commit that.
func (e *Engine) retireVoter(l *wire.List, id uint64) {
	if i := voterIndex(l, id); i >= 0 && e.votersPresentWithout(id) >= majority(len(l.Voters)-1) {
		l.Voters, l.VotersChanged = slices.Delete(l.Voters, i, i+1), l.At
	}
}
