package engine

import (
	"time"

	"github.com/rmp/rmp/core/internal/wire"
)

// A voter renews a member's lease by showing a log that ends no later than the member's. A
// majority of such logs would elect the member's, so it lacked nothing that had committed
// by then, its own removal included. docs/protocol.md has the argument.

// logEnd is where a process's log ended at some time.
type logEnd struct {
	epoch wire.Epoch
	have  uint64
	at    time.Duration
}

// noteLogEnd takes p's latest status as a renewal. A busy ring's statuses often run ahead of
// this log, so one waits for it, and is not replaced meanwhile.
func (e *Engine) noteLogEnd(p *peer) {
	// A process that waits for its disk reports no log, whatever it holds.
	if s := &p.status; s.Group == e.group && s.Have > 0 && e.takeRenewal(p) {
		p.renewal = logEnd{s.LogEpoch, s.Have, e.earliestArrival()}
	}
}

// takeRenewal counts p's renewal if this log has reached it, and reports whether it has.
func (e *Engine) takeRenewal(p *peer) bool {
	r := &p.renewal
	reached := r.epoch == e.logEpoch && r.have <= e.log.tip.at || r.epoch.Less(e.logEpoch)
	if reached {
		p.leased = max(p.leased, r.at)
	}
	return reached
}

// earliestArrival dates a datagram. One read just after a pause may have waited through all of it.
func (e *Engine) earliestArrival() time.Duration {
	if l := &e.liveness; e.within(l.resumedAt, e.cfg.probeInterval()) {
		return l.pausedAt
	}
	return e.now
}

// leaseHolds reports that the group cannot yet have given this member's locks to another.
func (e *Engine) leaseHolds() bool {
	if !e.inRing() || e.open() {
		return e.inRing() && e.liveness.quorum
	}
	list, renewing := e.log.tip.list, 0
	for _, p := range e.voterPeers(list) {
		if e.takeRenewal(p); p == e.self || e.within(p.leased, e.cfg.FailTimeout) {
			renewing++
		}
	}
	return renewing >= majority(len(list.Voters))
}

func (e *Engine) renewLease() {
	l := &e.liveness
	// A leaver's locks pass on with no wait. Counting voters is skipped while none is held.
	l.leased = !l.leaseLapsed && e.admissionSettled() && !e.joining.leaving && (len(e.log.settled.list.Locks) == 0 || e.leaseHolds())
	l.leaseLapsed = false
}

// admissionSettled reports that this process is in the ring by a committed list. Before
// that, Settled may show the locks of an earlier stay.
func (e *Engine) admissionSettled() bool {
	return e.inRing() && e.log.tip.list.Members[e.self.index].Since <= e.log.settled.at
}

// Leased reports whether the locks that Settled gives this member can still be trusted.
func (e *Engine) Leased() bool { return e.liveness.leased }
