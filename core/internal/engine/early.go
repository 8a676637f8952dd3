package engine

import (
	"slices"

	"github.com/rmp/rmp/core/internal/wire"
)

// Packets at the three weakest qualities of service are delivered ahead of the total
// order. All but unreliable ones are still ordered, which is what makes them reliable.

// trackSources starts and stops early delivery for the members of a delivered view.
func (e *Engine) trackSources(list *wire.List, selfInView bool) {
	for _, p := range e.peers.all {
		if indexOf(list, p.boot) < 0 || !selfInView {
			p.inView = false
		}
	}
	for i := 0; i < len(list.Members) && selfInView; i++ {
		m := &list.Members[i]
		if p := e.peerFor(m.Boot, m.Addr); !p.inView {
			// What was delivered early before an absence is still a cause.
			if !p.tracked || p.earlyEnd-m.Next > 2*maxPending {
				p.earlyEnd = m.Next
			}
			p.inView, p.tracked, p.early, p.passed, p.causal = true, true, m.Next, m.Next, p.earlyEnd
		}
	}
}

func (e *Engine) deliverUnreliable(p *packet) {
	if e.backlog() >= e.cfg.Backlog {
		e.stats.Overflow++
		return
	}
	e.deliver(p, 0)
}

// deliverEarly is called when p becomes complete.
func (e *Engine) deliverEarly(p *packet) {
	if p.qos > wire.SourceOrdered {
		return
	}
	source := e.peers.byBoot[p.id.boot]
	if source == nil || !source.inView || before(p.id.seq, source.early) || !e.inRing() {
		return
	}
	if p.qos == wire.Unordered {
		e.deliverAhead(source, p)
	}
	e.deliverInSourceOrder(source)
}

func (e *Engine) deliverInSourceOrder(source *peer) {
	for {
		p := e.dataQ.find(packetID{source.boot, source.early})
		if p == nil || !p.complete() || p.request != nil || p.qos > wire.SourceOrdered && !p.delivered {
			return
		}
		e.deliverAhead(source, p)
		source.early++
	}
}

func (e *Engine) deliverAhead(source *peer, p *packet) {
	if p.delivered {
		return
	}
	e.deliver(p, 0)
	if !before(p.id.seq, source.earlyEnd) {
		source.earlyEnd = p.id.seq + 1
	}
}

// passSource notes that the total order has delivered a source's packet, which may free the next.
func (e *Engine) passSource(boot uint64, seq uint32) {
	source := e.peers.byBoot[boot]
	if source == nil || !source.inView {
		return
	}
	source.passed = seq + 1
	if !before(seq, source.earlyEnd) {
		source.earlyEnd = seq + 1
	}
	if !before(seq, source.early) {
		source.early = seq + 1
		if e.inRing() {
			e.deliverInSourceOrder(source)
		}
	}
}

// causesOrdered reports whether the total order has reached all that was delivered here
// before the causal packet p.
func (e *Engine) causesOrdered(p *packet) bool {
	ordered := true
	for _, source := range e.peers.all {
		if e.outbox.causalHeld != p.number {
			source.causal = source.earlyEnd
		}
		ordered = ordered && (!source.inView || !before(source.passed, source.causal))
	}
	e.outbox.causalHeld = p.number
	return ordered
}

// strandsEarlyPackets reports that list drops another member, some of whose packets were
// delivered here and not yet ordered.
func (e *Engine) strandsEarlyPackets(list *wire.List) bool {
	return slices.ContainsFunc(e.peers.all, func(p *peer) bool {
		return p != e.self && p.inView && indexOf(list, p.boot) < 0 && before(p.passed, p.earlyEnd)
	})
}
