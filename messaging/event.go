package messaging

import (
	"fmt"

	"github.com/rmp/rmp/membership"
)

// EventKind tells events apart.
type EventKind uint8

// The kinds of event. A subscription gets all but messages whatever its subjects.
const (
	// EventMessage is a message from a member, this one included.
	EventMessage EventKind = iota + 1
	// EventView says that the members have changed. A subscription's first event is the
	// view in force where it starts.
	EventView
	// EventGap says that messages may have been missed. A view follows.
	EventGap
	// EventViolation says that a failure took back a message that was delivered here at a
	// QoS below MajorityResilient, so that other members may never deliver it.
	EventViolation
)

// String gives "message", "view", "gap" or "violation".
func (k EventKind) String() string {
	if k < EventMessage || k > EventViolation {
		return fmt.Sprintf("EventKind(%d)", uint8(k))
	}
	return [...]string{"message", "view", "gap", "violation"}[k-EventMessage]
}

// Event is one step in a group's order.
type Event struct {
	Kind EventKind
	// EndOfBatch says that the next event may have to be waited for: the moment to flush
	// output or commit work. Every payload of a batch is valid until the next is asked for.
	EndOfBatch bool
	// Abandoned marks an EventGap after which the group goes on from a history that lacks
	// some of what was delivered here, as when the sides of an open group merge. Positions
	// then follow that history.
	Abandoned bool

	// Position is the place of a message or a view in the total order. It is the same at
	// every member and strictly increases, though not by one. It is 0 for a gap, a
	// violation, and a message that a QoS below Causal let ahead of the order.
	Position uint64
	// View is in force at the event: for EventView, the new one.
	View *membership.View

	// Message and Sender are set for an EventMessage.
	Message
	Sender *membership.Member
	// Fence, for a message to a handler, is that of the grant under which this member got it.
	// For one from [Bus.PublishFenced], it is that of the sender's grant.
	Fence uint64
}
