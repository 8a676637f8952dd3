package engine

import (
	"time"

	"github.com/rmp/rmp/core/internal/engine/roster"
	"github.com/rmp/rmp/core/internal/wire"
)

// laggards lets a ring whose members all report go on without those that fail or fall behind. A sender's window
// stops waiting for them, and the site then removes them with an ordinary list. They keep their votes, and return
// as any excluded member does.
type laggards struct{ *process }

// minPatience is how long windows wait for a member that has stopped reporting. Going on sooner would overrun
// members that only wait for a processor.
const minPatience = 12 * time.Millisecond

// lateSlack lets light traffic flow past a member that is often very late.
const lateSlack = 256 << 10

// lag is the part of a peer that says how far behind it may be.
type lag struct {
	slack   int    // bytes that windows may open beyond what it holds; 0 unless it is excused, and at most Backlog
	reached uint64 // what it held when slack was last worked out
}

// excused reports that senders have gone on without waiting for it, and that it has yet to catch up.
func (l *lag) excused() bool { return l.slack > 0 }

// released is how far p lets the senders' windows open.
func (la *laggards) released(p *peer) uint64 {
	have := max(la.haveOf(p), la.log.stable)
	switch {
	case la.overdue(p, have):
		p.slack = la.cfg.Backlog
	case have >= la.log.released:
		p.slack = 0
	case have > p.reached && !p.status.LeaveBehind:
		// It is on its way back. Senders go at half its pace, so that they neither stop nor outrun it.
		closer := min(p.slack, la.log.cost(p.reached, la.log.released)) - la.log.cost(p.reached, have)/2
		p.slack = max(closer, la.leastSlack(p))
	}
	if p.reached = have; !p.excused() {
		return have
	}
	return la.log.endWithin(have, p.slack)
}

// leastSlack is what p's socket can hold, as it may only be far away. On a slow link that is seconds of traffic, and p
// can send only one window in that time, so most of a long delay must be made up.
func (la *laggards) leastSlack(p *peer) int {
	slack := min(int(p.status.Buffer)/4, la.cfg.Backlog)
	if p.delay >= la.cfg.doubt() {
		return min(slack, lateSlack)
	}
	return slack
}

// overdue reports that p has long failed to report what the majority has. A member that was promised no gap is
// waited for while it goes at its own usual pace.
func (la *laggards) overdue(p *peer, have uint64) bool {
	if p.owesSince == never || have >= la.log.commit.at {
		return false
	}
	since, patience := p.owesSince, max(minPatience, 2*la.reporter.usual)
	if !p.status.LeaveBehind {
		since, patience = max(since, p.haveAt), max(patience, min(3*p.delay, la.cfg.FailTimeout+la.timeToFetch()))
	}
	return la.routed() && la.due(since+patience)
}

// exhausted reports that p is so far behind that the senders wait for it.
func (la *laggards) exhausted(p *peer) bool {
	return p.excused() && la.log.cost(p.reached, la.log.have.at) > la.cfg.Backlog
}

// stuck reports that p answers, but has long stored nothing of what the others have committed.
func (la *laggards) stuck(p *peer) bool {
	if p == la.self && !la.cfg.Durable || la.syncedOf(p) >= la.log.commit.at {
		return false
	}
	patience := max(la.cfg.SlowTimeout, 2*la.cfg.FailTimeout)
	if la.delivery.at < la.log.commit.at || la.exhausted(p) || la.backpressure.lagging(p) {
		patience = 2*la.cfg.FailTimeout + la.timeToFetch() // others wait for it
	}
	since := max(p.syncedAt, p.addedAt, la.log.committedSince(la.syncedOf(p)))
	return !la.within(since, patience)
}

func (la *laggards) mayBeLeftBehind(p *peer) bool {
	if p == la.self {
		return la.cfg.LeaveBehind
	}
	return p.status.LeaveBehind
}

// reason says why the ring should go on without p, or is empty.
func (la *laggards) reason(p *peer) string {
	routed := la.routed()
	switch {
	case routed && la.liveness.fault(p) != "":
		return la.liveness.fault(p)
	case routed && la.stuck(p):
		return "it answers, but its log does not grow; check its disk and its network"
	case la.mayBeLeftBehind(p) && (la.backpressure.lagging(p) || la.exhausted(p)) && la.othersKeepUp():
		return "it is too slow, and asked to be left behind"
	}
	return ""
}

// othersKeepUp reports that a majority have room to spare. If all are behind, it is the senders that must wait.
func (la *laggards) othersKeepUp() bool {
	return la.suffice(func(p *peer) bool { return !p.excused() && la.backpressure.hasRoom(p) })
}

// suffice reports that the members that keep lets through, and that are in good health, can go on alone.
func (la *laggards) suffice(keep func(*peer) bool) bool {
	list, voters := la.log.have.list, 0
	for i, p := range la.peers.ring {
		if keep(p) && !la.liveness.inDoubt(p) && roster.VoterIndex(list, list.Members[i].Voter) >= 0 {
			voters++
		}
	}
	return voters >= roster.Majority(len(list.Voters)) && la.liveness.enough(roster.MinSize(list), len(list.Voters), voters, voters)
}

// removable reports that the ring can lose every member that has a reason to go.
func (la *laggards) removable() bool {
	return la.suffice(func(p *peer) bool { return la.reason(p) == "" })
}

// remove makes the list that goes on without them. Its cause is a failure: the first release takes CauseSlow as an
// order to stop.
func (la *laggards) remove() *wire.NewList {
	var n *wire.NewList
	for i := len(la.peers.ring) - 1; i >= 0; i-- {
		p := la.peers.ring[i]
		if !p.excused() && !la.liveness.inDoubt(p) && la.log.stable >= la.log.commit.at && !la.backpressure.lagging(p) {
			continue
		}
		reason := la.reason(p)
		if reason == "" {
			continue
		}
		if n == nil {
			if !la.removable() {
				return nil
			}
			n = la.lists.newList(wire.ListRemovedByProxy)
		}
		la.warn("going on without a member", "member", n.List.Members[i].Name, "because", reason)
		roster.RemoveMember(&n.List, i, true)
	}
	if n != nil {
		la.lists.changeView(&n.List, wire.CauseFailure)
	}
	return n
}
