package messaging

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync/atomic"

	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging/internal/frame"
)

// Start says where in the order a subscription begins.
type Start uint8

const (
	// StartDefault is for a program's own subscriptions. The first of them gets what has
	// arrived since Join, and later ones start now. A subscription only to reserved
	// subjects starts now, and does not count as the first.
	StartDefault Start = iota
	// StartNow begins with the current view.
	StartNow
	// StartAtJoin begins with this member's first view. If over 8 MiB have arrived since,
	// on any subject, a gap and the current view follow it.
	StartAtJoin
	// StartAfter begins after the position in SubscribeConfig.After, and reads the past from
	// the logs of a durable group's members. If they no longer have all of it, reading ends
	// with [ErrHistoryGone].
	StartAfter
	// StartOldest begins with the oldest message that those logs have.
	StartOldest
)

// SubscribeConfig describes a subscription. The zero value receives every message outside
// [ReservedPrefix].
type SubscribeConfig struct {
	// Subjects are patterns: see [CheckPattern]. A message that matches several comes once.
	Subjects []string
	// Senders, if any, are the names of the only members whose messages are wanted.
	Senders []string
	Start   Start
	// After is for StartAfter: the Position of the last event that an earlier subscription
	// dealt with, on any member of the group. Zero is the group's founding.
	After uint64
	// Buffer is how many bytes may wait to be read before the subscription counts as full.
	// When Config.Backlog more wait, the senders on its subjects wait too. The default is 4 MiB.
	Buffer int
}

const defaultBuffer = 4 << 20

// Subscription is a stream of events in the group's order. One goroutine at a time reads
// it, and must keep reading until it is closed.
type Subscription struct {
	inbox *inbox
	filter
	buffer int
	ready  wait.Signal
	closed atomic.Bool

	// The inbox's lock guards these.
	queue      queue
	lag        lag
	resumption resumption
	reader     uint64 // the goroutine that reads it, or 0 before any has
	touched    bool
	err        error

	// These are the reader's.
	reading atomic.Bool
	past    <-chan *batch // comes before the queue, until it is closed
	batch   *batch
	unread  []Event
	habits  habits
}

// Subscribe receives the messages that match any of the patterns, and every view, gap and
// violation. With no pattern it subscribes to ">".
func (b *Bus) Subscribe(patterns ...string) (*Subscription, error) {
	return b.SubscribeWith(SubscribeConfig{Subjects: patterns})
}

// SubscribeWith is Subscribe with more choices. A bus has up to 4,096 subscriptions.
func (b *Bus) SubscribeWith(cfg SubscribeConfig) (*Subscription, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	s := &Subscription{
		inbox: b.inbox, filter: filter{slices.Clone(cfg.Subjects), slices.Clone(cfg.Senders)},
		buffer: cmp.Or(cfg.Buffer, defaultBuffer), ready: wait.NewSignal(),
	}
	if len(s.patterns) == 0 {
		s.patterns = []string{">"}
	}
	if cfg.Start == StartAfter || cfg.Start == StartOldest {
		return b.resume(s, &cfg)
	}
	if err := b.inbox.add(s, cfg.Start, b.group.View().ID); err != nil {
		return nil, err
	}
	return s, nil
}

func (cfg *SubscribeConfig) check() error {
	for _, pattern := range cfg.Subjects {
		if err := CheckPattern(pattern); err != nil {
			return err
		}
	}
	switch {
	case cfg.Buffer < 0:
		return invalid(fmt.Errorf("a subscription's Buffer cannot be %d", cfg.Buffer))
	case cfg.After != 0 && cfg.Start != StartAfter:
		return invalid(errors.New("a subscription with After needs Start to be StartAfter"))
	case cfg.Start > StartOldest:
		return invalid(fmt.Errorf("%d is not a Start", cfg.Start))
	}
	return nil
}

// filter says which messages a subscription wants.
type filter struct{ patterns, senders []string }

func (f *filter) wantsSubject(subject string) bool {
	return slices.ContainsFunc(f.patterns, func(pattern string) bool { return Match(pattern, subject) })
}

func (f *filter) wantsSender(sender *membership.Member) bool {
	return len(f.senders) == 0 || slices.Contains(f.senders, sender.Name)
}

func (s *Subscription) followsArchive() bool {
	return slices.ContainsFunc(s.patterns, func(pattern string) bool { return archived([]byte(pattern)) })
}

func (s *Subscription) full() bool { return s.err == nil && s.queue.cost >= s.buffer }

var (
	errTwoReaders         = errors.New("the subscription is already being read")
	errSubscriptionClosed = fmt.Errorf("the subscription is %w", ErrClosed)
)

// Events yields events until the loop breaks or there is an error, which is yielded last:
// ctx's, [ErrClosed], [ErrHistoryGone], or why the group stopped. ctx is checked between batches. A later
// call goes on from the next event, so neither a break nor the end of ctx loses any.
func (s *Subscription) Events(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		if ctx == nil {
			yield(Event{}, errNilContext)
			return
		}
		if !s.reading.CompareAndSwap(false, true) {
			yield(Event{}, errTwoReaders)
			return
		}
		defer s.reading.Store(false)
		defer s.habits.unwatch()
		var ev Event
		for {
			if len(s.unread) == 0 || s.closed.Load() {
				if err := s.refill(ctx); err != nil {
					yield(Event{}, err)
					return
				}
			}
			s.take(&ev)
			if !yield(ev, nil) {
				return
			}
		}
	}
}

// Next waits for one event. See [Subscription.Events].
func (s *Subscription) Next(ctx context.Context) (ev Event, err error) {
	for ev, err = range s.Events(ctx) {
		break
	}
	return ev, err
}

// take moves the next event out of the batch, cutting one message off a run.
func (s *Subscription) take(ev *Event) {
	next := &s.unread[0]
	*ev = *next
	s.habits.taken++
	if next.Kind == EventMessage {
		ev.Header.encoded, ev.Data, next.Data = frame.CutMessage(next.Data)
		if len(next.Data) > 0 {
			if next.Position != 0 {
				next.Position++
			}
			return
		}
	}
	s.unread = s.unread[1:]
	ev.EndOfBatch = len(s.unread) == 0
}

// refill gives up the batch that was read, and waits for the next.
func (s *Subscription) refill(ctx context.Context) error {
	if s.closed.Load() {
		return errSubscriptionClosed
	}
	if s.batch != nil {
		s.batch.recycle()
		s.batch, s.unread = nil, nil
	}
	for ctx.Err() == nil && s.past != nil {
		select {
		case s.batch = <-s.past:
			if s.batch != nil {
				s.unread = s.batch.events
				return nil
			}
			s.past = nil
		case <-ctx.Done():
		}
	}
	for mayBorrow := s.habits.returned(); ctx.Err() == nil; mayBorrow = false {
		borrowed, err := s.popBatch(ctx, mayBorrow)
		switch {
		case err != nil || s.batch != nil:
			s.habits.leave()
			return err
		case borrowed:
			s.readNetwork(ctx)
		default:
			s.ready.Wait(ctx)
		}
	}
	return ctx.Err()
}

// popBatch takes the next batch. If there is none, it may make s the borrower.
func (s *Subscription) popBatch(ctx context.Context, mayBorrow bool) (borrowed bool, err error) {
	in := s.inbox
	in.mu.Lock()
	defer in.mu.Unlock()
	s.noteReader()
	wasFull := s.full()
	if s.batch = s.queue.pop(); s.batch == nil {
		return s.err == nil && mayBorrow && in.lendTo(ctx, s), s.err
	}
	s.unread = s.batch.events
	in.overflow.shrank(s, s.batch.size)
	if wasFull {
		in.room.Raise()
	}
	return false, nil
}

// Close drops what is unread, and ends the subscription with [ErrClosed]. Any goroutine may
// call it, more than once. Payloads that were already delivered stay valid. It always returns nil.
func (s *Subscription) Close() error {
	s.closed.Store(true)
	in := s.inbox
	in.mu.Lock()
	defer in.mu.Unlock()
	in.remove(s, errSubscriptionClosed)
	s.queue = queue{}
	return nil
}
