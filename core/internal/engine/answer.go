package engine

import (
	"math/bits"

	"github.com/rmp/rmp/core/internal/wire"
)

const (
	// maxAnswer bounds the bytes that one NACK draws.
	maxAnswer = 1 << 20
	// outsiderCredit bounds, for each heartbeat, the repairs for listeners, so that they
	// cannot slow the ring.
	outsiderCredit = 8 << 20
)

// answerNACK serves a NACK in any state, from whatever this process holds.
func (e *Engine) answerNACK(sender *peer, status *wire.Status, n *wire.NACK) {
	if e.blank() || e.unstored() || e.cfg.Listener {
		return
	}
	limit := maxAnswer
	if status.Role == wire.RoleListener {
		limit = min(limit, e.repair.credit)
	}
	o := e.output()
	start := len(o.bytes)
	// NACKs that piled up in the socket all come in one turn.
	if limit = min(limit, 2*maxAnswer-start); limit <= 0 {
		return
	}
	switch {
	case n.Checkpoint:
		e.sendCheckpoint(sender, n, false)
	case status.Group != e.group:
		e.stats.Foreign++
		return
	case n.Through > n.After:
		e.resendRecords(sender, n, start+limit)
	}
	for _, gap := range n.Gaps {
		p := e.dataQ.find(packetID{gap.Boot, gap.Seq})
		if p == nil || !p.complete() || len(o.bytes) >= start+limit {
			continue
		}
		segments := min(bits.OnesCount64(gap.Segments), p.segments())
		if sender.index >= 0 {
			p.lost = max(p.lost, segments)
		}
		e.stats.SegmentsRepaired += uint64(segments)
		e.unicast(sender.addr, e.encodePart(p, gap.Segments))
	}
	if status.Role == wire.RoleListener {
		e.repair.credit -= len(o.bytes) - start
	}
}

func (e *Engine) resendRecords(to *peer, n *wire.NACK, byteLimit int) {
	q := &e.log
	switch {
	case n.After < q.base:
		e.sendCheckpoint(to, n, false)
	case n.After > q.tip.at && n.AfterEpoch == e.logEpoch:
	case !q.endsAt(n.After, n.AfterEpoch):
		e.sendCheckpoint(to, n, true)
	default:
		if e.open() && to.status.LogEpoch != e.logEpoch {
			e.sendCheckpoint(to, n, false) // proves the common prefix
		}
		through := min(n.Through, n.After+recordsPerNACK)
		for i := q.after(n.After); i < q.records.end && q.records.at(i).first <= through && len(e.out.bytes) < byteLimit; i++ {
			e.unicast(to.addr, e.encode(q.records.at(i).describe(e.control(wire.TypeACK))))
		}
	}
}

func (e *Engine) sendCheckpoint(to *peer, n *wire.NACK, diverged bool) {
	p := e.control(wire.TypeNewList)
	p.NewList = e.log.settled.checkpoint()
	p.NewList.Current, p.NewList.Asked, p.NewList.Diverged = e.cfg.Addr, n.After, diverged
	e.unicast(to.addr, e.encode(p))
}
