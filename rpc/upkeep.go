package rpc

import (
	"time"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/rpc/internal/envelope"
)

const (
	// quorumGrace is how long a contact keeps its callers without a quorum.
	quorumGrace = 250 * time.Millisecond
	// checkInterval is how often a member looks for log entries that a failure has lost.
	checkInterval = time.Second
	// A contact renews its sessions this many times within their life.
	renewals = 4
)

// keepHouse follows the quorum and the clock until the group stops.
func (n *node) keepHouse() error {
	check, renew := time.NewTicker(checkInterval), time.NewTicker(sessionLife/renewals)
	defer check.Stop()
	defer renew.Stop()
	var (
		graceEnds <-chan time.Time
		marks     []uint64 // the log's position at each of the latest renewals
		lost      uint64
	)
	for {
		status, failed := n.group.Status(), n.bus.Stats().Failed
		n.mu.Lock()
		if status.Quorum {
			graceEnds, n.cutOff = nil, nil
			if failed += n.outbox.rejected; failed != lost {
				lost = failed
				n.repeat()
			}
			n.routeParked()
		} else if marks = nil; graceEnds == nil {
			graceEnds = time.After(quorumGrace)
		}
		n.mu.Unlock()

		select {
		case <-status.Changed:
		case <-check.C:
		case <-graceEnds:
			graceEnds = nil
			n.loseQuorum()
		case <-renew.C:
			if status.Quorum {
				marks = n.renewSessions(marks)
			}
		case <-n.group.Done():
			return n.group.Err()
		case <-n.life.Done():
			return n.life.Err()
		}
	}
}

func (n *node) loseQuorum() {
	why := noQuorum(n.group.Quorum())
	why.From = n.self
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cutOff = why
	n.turnAwayAll(why)
}

func noQuorum(q membership.Quorum) *envelope.Result {
	if !q.Required {
		return refusal(Unavailable, "no quorum: the group is below its minimum size")
	}
	return refusal(Unavailable, "no quorum: %d of %d voters seen", q.Seen, q.Voters)
}

// renewSessions vouches for this member's callers, and ends the sessions that nobody has vouched for. The order
// of the log, not any member's clock, decides which those are.
func (n *node) renewSessions(marks []uint64) []uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	var renew envelope.Renew
	for id, c := range n.callers {
		if c.welcomed {
			renew.Sessions = append(renew.Sessions, id, c.session.Opened)
		}
	}
	if len(renew.Sessions) > 0 {
		n.publish(&envelope.Envelope{Kind: &envelope.Envelope_Renew{Renew: &renew}})
	}
	if marks = append(marks, n.position+1); len(marks) <= renewals {
		return marks
	}
	if len(n.sessions.Idle(marks[0])) > 0 {
		n.publish(&envelope.Envelope{Kind: &envelope.Envelope_Expire{Expire: &envelope.Expire{Before: marks[0]}}})
	}
	return marks[1:]
}
