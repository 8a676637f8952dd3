package messaging

import (
	"context"
	"time"
)

// A reader that has to wait reads the network itself, if nobody else is. A message then goes from the socket to the
// program on one goroutine, and no other thread is woken for it.

const (
	// maxForOthers is how many batches in a row a borrower reads for others before it lets one of them have a turn.
	maxForOthers = 4
	// maxHelp is how long a borrower shares out events at a time. Nobody reads the network meanwhile.
	maxHelp = time.Millisecond
	// While a borrower's program computes, the runtime may have no thread watching the network. So a reader that was
	// long away with a batch does not borrow for awayPenalty times as long, up to maxPenalty.
	longAway     = 2 * time.Millisecond
	awayPerEvent = 100 * time.Microsecond
	awayPenalty  = 200
	maxPenalty   = 10 * time.Second
)

// borrower is the subscription whose reader is reading the network. The inbox's lock guards it.
type borrower struct {
	sub       *Subscription
	cancelled <-chan struct{}
	asleep    bool // it must be interrupted to notice anything
	seen      uint64
	forOthers int
	done      func() bool // inbox.borrowerIsDone, bound once
}

func (in *inbox) lendTo(ctx context.Context, s *Subscription) bool {
	if in.borrower.sub != nil {
		return false
	}
	in.borrower = borrower{sub: s, cancelled: ctx.Done(), seen: in.events, done: in.borrower.done}
	return true
}

// wake tells a reader that it has events, or has ended.
func (in *inbox) wake(s *Subscription) {
	switch b := &in.borrower; {
	case b.sub != s:
		s.ready.Raise()
	case b.asleep:
		b.asleep = false
		in.receiver.backstage.Interrupt()
	}
}

func (s *Subscription) readNetwork(ctx context.Context) {
	in := s.inbox
	defer func() {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.borrower.sub = nil
	}()
	s.habits.watch(ctx, in)
	in.receiver.backstage.ReadNetwork(in.borrower.done)
}

func (in *inbox) borrowerIsDone() bool {
	b := &in.borrower
	in.mu.Lock()
	b.asleep = false
	in.mu.Unlock()
	in.receiver.help()

	in.mu.Lock()
	defer in.mu.Unlock()
	if b.seen != in.events {
		b.seen = in.events
		b.forOthers++
	}
	select {
	case <-b.cancelled:
		return true
	default:
	}
	b.asleep = b.sub.queue.first == nil && b.sub.err == nil && b.forOthers < maxForOthers
	return !b.asleep
}

// habits is what a reader keeps from one wait to the next.
type habits struct {
	leftAt, barredUntil time.Time
	taken               int // events since leftAt

	watched      <-chan struct{} // the context whose end interrupts a borrower
	stopWatching func() bool
}

func (h *habits) leave() { h.leftAt, h.taken = time.Now(), 0 }

// returned reports whether the reader has been prompt enough to borrow.
func (h *habits) returned() bool {
	now := time.Now()
	if away := now.Sub(h.leftAt); away > longAway+time.Duration(h.taken)*awayPerEvent && !h.leftAt.IsZero() {
		h.barredUntil = now.Add(min(away, maxPenalty/awayPenalty) * awayPenalty)
	}
	h.leftAt = time.Time{}
	return now.After(h.barredUntil)
}

func (h *habits) watch(ctx context.Context, in *inbox) {
	if done := ctx.Done(); done != h.watched {
		h.unwatch()
		h.watched, h.stopWatching = done, context.AfterFunc(ctx, in.receiver.backstage.Interrupt)
	}
}

func (h *habits) unwatch() {
	if h.stopWatching != nil {
		h.stopWatching()
	}
	h.watched, h.stopWatching = nil, nil
}
