package messaging

import (
	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/messaging/internal/frame"
)

// These spare the layers above a goroutine's wake-up.

// TryPublish is for this module's other packages, which alone can make its first argument. It sends a valid message
// for every member if the bus is idle, and reports whether it has. It never waits, so the port's reader may call it.
func (b *Bus) TryPublish(_ backstage.Key, m Message) bool { return b.outbox.tryPut(&m) }

func (b *outbox) tryPut(m *Message) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	idle := b.count == 0 && len(b.turn) == 0 && b.takesPacket() && !b.throttles.Gate.Armed() && b.backstage.AllOrdered(nil)
	// A lone member always has all ordered, and would never pack.
	if !idle || len(b.status.View.Members) == 1 || frame.Size(m.Subject, m.Header.encoded, m.Data) > b.maxPayload {
		return false
	}
	b.open = b.push(m.QoS)
	b.open.guard, b.open.outcome = frame.Guard{}, b.outcomes.add()
	b.open.Guard(b.open.guard)
	return b.sendInline(backstage.NoWait, b.pack(m, false)) == nil
}

// AfterEvent is for this module's other packages, which alone can make its first argument. A reader calls it before
// work that may block, so that another can take its place. As in context.AfterFunc, f runs on a goroutine of its own
// once the subscription has an event or has ended, unless stop comes first and returns true. If that is so already,
// f never runs, and stop is nil.
func (s *Subscription) AfterEvent(_ backstage.Key, f func()) (stop func() bool) {
	in := s.inbox
	in.mu.Lock()
	defer in.mu.Unlock()
	if len(s.unread) > 0 || s.past != nil || s.queue.first != nil || s.err != nil {
		return nil
	}
	started := false
	s.afterEvent = func() { started = true; go f() }
	return func() bool {
		in.mu.Lock()
		defer in.mu.Unlock()
		if !started {
			s.afterEvent = nil
		}
		return !started
	}
}
