package messaging

import (
	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/messaging/internal/frame"
)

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
