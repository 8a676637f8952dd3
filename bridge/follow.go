package bridge

import (
	"maps"
	"slices"
	"strconv"
	"sync"

	"github.com/rmp/rmp/bridge/internal/header"
	"github.com/rmp/rmp/bridge/internal/note"
	"github.com/rmp/rmp/messaging"
)

func (b *Bridge) noteSubject() string {
	return messaging.ReservedPrefix + "bridge." + strconv.Itoa(b.cfg.Lock)
}

// subscribe takes messages and notes in one subscription, so that their order is known.
func (b *Bridge) subscribe() (*messaging.Subscription, error) {
	subjects := slices.Concat([]string{b.noteSubject()}, b.cfg.Allow.Subscribe)
	for _, m := range b.cfg.Export {
		subjects = append(subjects, m.From)
	}
	if b.cfg.JetStream {
		for _, f := range b.cfg.feeds {
			subjects = append(subjects, f.To) // for their marks
		}
	}
	return b.bus.SubscribeWith(messaging.SubscribeConfig{Subjects: subjects, Start: messaging.StartNow, Buffer: 1 << 20})
}

// follow reads the group's log, on the active bridge and on standbys alike.
func (b *Bridge) follow(sub *messaging.Subscription) error {
	defer sub.Close()
	notes, out := b.noteSubject(), newOutbound(b)
	for ev, err := range sub.Events(b.life) {
		switch {
		case err != nil:
			return err
		case ev.Kind == messaging.EventGap:
			b.noteGap(ev.Abandoned)
		case ev.Kind != messaging.EventMessage:
		case ev.Subject == notes:
			b.readNote(&ev)
		case b.cfg.JetStream:
			b.readMark(&ev)
			out.keep(&ev)
		default:
			out.forward(&ev)
		}
	}
	return nil
}

// noteGap ends this bridge's term, because it no longer knows what others have done.
func (b *Bridge) noteGap(abandoned bool) {
	b.cfg.Logger.Warn("the bridge has missed some of the group's messages")
	b.activeFence.Store(0)
	if t := b.term.Load(); t != nil {
		t.end()
	}
	b.marks.age()
	b.backlog.Gap(abandoned)
	b.gapped.Raise()
}

// askAfterGaps asks the active bridge where it has got to: at the start, and after each gap.
func (b *Bridge) askAfterGaps() {
	ask := messaging.Message{Subject: b.noteSubject(), Data: note.Note{}.Encode()}
	for until(b.life, func() bool { return b.bus.Send(b.life, ask) == nil }) {
		select {
		case <-b.gapped:
		case <-b.life.Done():
			return
		}
	}
}

func (b *Bridge) readNote(ev *messaging.Event) {
	n, err := note.Decode(ev.Data)
	if err != nil {
		b.refuse(ev.Subject, err)
		return
	}
	if ev.Fence == 0 {
		b.asked.Store(ev.Position)
		b.backlog.Skip(ev.Position)
		return
	}
	b.activeFence.Store(ev.Fence)
	b.backlog.Skip(ev.Position)
	if t := b.term.Load(); t != nil && t.lock.Fence() == ev.Fence {
		t.barriers.reach(n.Barrier, ev.Position)
		return
	}
	for from, mark := range n.Marks {
		if b.cfg.feed(from) != nil {
			b.marks.set(from, mark, false)
		}
	}
	if n.Stored != 0 {
		b.backlog.Adopt(n.Stored, n.Gap)
	}
}

// readMark trusts only a fenced message, since a member may publish again one that it received.
func (b *Bridge) readMark(ev *messaging.Event) {
	if ev.Fence == 0 {
		return
	}
	if from, mark, ok := note.ParseSource(ev.Header.Get(header.Source)); ok && b.cfg.feed(from) != nil {
		b.marks.set(from, mark, true)
	}
}

// marks has, for each feed, the last of its messages that is known to be in the group's log.
type marks struct {
	mu     sync.Mutex
	byFeed map[string]note.Mark
	// seen has the feeds whose mark was read from a message, with no gap since. A note may be older than that.
	seen map[string]bool
}

func (m *marks) set(from string, mark note.Mark, seen bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byFeed == nil {
		m.byFeed, m.seen = map[string]note.Mark{}, map[string]bool{}
	}
	if seen || !m.seen[from] {
		m.byFeed[from], m.seen[from] = mark, seen
	}
}

func (m *marks) age() {
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.seen)
}

func (m *marks) all() map[string]note.Mark {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.byFeed)
}
