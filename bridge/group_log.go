package bridge

import (
	"slices"
	"strconv"

	"github.com/rmp/rmp/bridge/internal/control"
	"github.com/rmp/rmp/bridge/internal/header"
	"github.com/rmp/rmp/messaging"
)

// logBuffer covers the usual lag of a busy bridge. Within it, the ring lends its packets. Beyond it, they are copied.
const logBuffer = 8 << 20

func (b *Bridge) controlSubject() string {
	return messaging.ReservedPrefix + "bridge." + strconv.Itoa(b.cfg.Lock)
}

// subscribe takes the group's messages and the control messages in one subscription, so that their order is known.
func (b *Bridge) subscribe() (*messaging.Subscription, error) {
	subjects := slices.Concat([]string{b.controlSubject()}, b.cfg.Allow.Subscribe)
	for _, m := range b.cfg.Export {
		subjects = append(subjects, m.From)
	}
	if b.cfg.JetStream {
		for _, f := range b.cfg.inboundRoutes {
			subjects = append(subjects, f.To) // for the cursors that they carry
		}
	}
	return b.bus.SubscribeWith(messaging.SubscribeConfig{Subjects: subjects, Start: messaging.StartNow, Buffer: logBuffer})
}

// readLog reads the group's log, on the active bridge and on standbys alike.
func (b *Bridge) readLog(sub *messaging.Subscription) error {
	defer sub.Close()
	controlSubject, out := b.controlSubject(), newOutbound(b)
	for ev, err := range sub.Events(b.running) {
		switch {
		case err != nil:
			return err
		case ev.Kind == messaging.EventGap:
			b.handleGap(ev.Abandoned)
		case ev.Kind != messaging.EventMessage:
		case ev.Subject == controlSubject:
			b.readControl(&ev)
		case b.cfg.JetStream:
			b.readCursor(&ev)
			out.enqueue(&ev)
		default:
			out.forward(&ev)
		}
	}
	return nil
}

// handleGap ends this bridge's term, because it may have missed what other bridges did.
func (b *Bridge) handleGap(abandoned bool) {
	b.cfg.Logger.Warn("the bridge has missed some of the group's messages")
	b.activeFence.Store(0)
	if t := b.term.Load(); t != nil {
		t.end()
	}
	b.cursors.markStale()
	b.pending.Gap(abandoned)
	b.missedMessages.Raise()
}

// queryProgress asks the active bridge to report its progress: at the start, and after each gap.
func (b *Bridge) queryProgress() {
	ask := messaging.Message{Subject: b.controlSubject(), Data: control.Message{}.Encode()}
	for pollUntil(b.running, func() bool { return b.bus.Send(b.running, ask) == nil }) {
		select {
		case <-b.missedMessages:
		case <-b.running.Done():
			return
		}
	}
}

func (b *Bridge) readControl(ev *messaging.Event) {
	n, err := control.Decode(ev.Data)
	if err != nil {
		b.refuse(ev.Subject, err)
		return
	}
	if ev.Fence == 0 {
		b.lastQuery.Store(ev.Position)
		b.pending.Skip(ev.Position)
		return
	}
	b.activeFence.Store(ev.Fence)
	b.pending.Skip(ev.Position)
	if t := b.term.Load(); t != nil && t.lock.Fence() == ev.Fence {
		t.barriers.reach(n.Barrier, ev.Position)
		return
	}
	for key, cursor := range n.Cursors {
		if b.cfg.inboundRoute(control.Pattern(key)) != nil {
			b.cursors.setReported(key, cursor)
		}
	}
	if n.Stored != 0 {
		b.pending.ReleaseReported(n.Stored, n.Gap)
	}
}

// readCursor records the cursor that a message from JetStream carries. It trusts only fenced
// messages, because a member may republish one that it received, header and all.
func (b *Bridge) readCursor(ev *messaging.Event) {
	if ev.Fence == 0 {
		return
	}
	key, cursor, ok := control.ParseSource(ev.Header.Get(header.Source))
	pattern := control.Pattern(key)
	if !ok || b.cfg.inboundRoute(pattern) == nil {
		return
	}
	cursor.Stream = ev.Header.Get(header.Stream)
	if key == pattern {
		b.cursors.setFromMessage(pattern, cursor)
	}
	if cursor.Stream != "" {
		b.cursors.setFromMessage(control.Key(pattern, cursor.Stream), cursor)
	}
}
