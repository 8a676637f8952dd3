package replicated

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"

	"github.com/rmp/rmp/replicated/internal/kv"
)

const (
	// storeLanes is how many batches a Store has under way. Each lane is a session.
	storeLanes = 2
	// A batch takes no more commands once it has fullBatch bytes.
	fullBatch = 256 << 10
)

var errForgotten = fmt.Errorf("%w: the store no longer remembers this writer: over %d others wrote during its retry, "+
	"or the group was founded anew", ErrOutcomeUnknown, kv.MaxSessions)

// writeQueue gathers the commands that arrive while the lanes are busy into one batch.
type writeQueue struct {
	ready chan struct{} // tells a lane that there is an open batch

	mu       sync.Mutex
	open     *writeBatch
	room     chan struct{} // closed when a full batch is taken
	lastSize int
	trouble  error // of the latest attempt
}

type writeBatch struct {
	kv.Batch
	// The queue's mutex guards these two.
	waiters int
	abandon context.CancelFunc // set when a lane takes the batch

	done    chan struct{}
	results []kv.Result
	err     error
}

// A writeLane sends one batch at a time, and sends it again until it knows what became of it.
type writeLane struct {
	store  *storeHandle
	header kv.Header
}

func (s *storeHandle) startLanes() {
	s.writes.ready = make(chan struct{}, 1)
	for range storeLanes {
		lane := &writeLane{store: s, header: kv.Header{Session: rand.Uint64() | 1}}
		s.workers.Go(lane.run)
	}
	s.workers.Go(func() {
		<-s.life.Done()
		s.writes.refuseOpen(context.Cause(s.life))
	})
}

// submit copies a command into the open batch, and waits for its result.
func (s *storeHandle) submit(ctx context.Context, command *kv.Command) (kv.Result, error) {
	q := &s.writes
	q.mu.Lock()
	for {
		if s.life.Err() != nil {
			q.mu.Unlock()
			return kv.Result{}, notApplied(context.Cause(s.life))
		}
		if ctx.Err() != nil {
			return kv.Result{}, s.unlockAndGiveUp(ctx, ErrRejected)
		}
		if q.open == nil || q.open.Len() < kv.MaxBatch && q.open.Size() < fullBatch {
			break
		}
		q.awaitRoom(ctx)
	}
	b := q.opened()
	index, offset := b.Len(), b.Add(command)
	b.waiters++
	q.mu.Unlock()

	if ctx.Done() == nil {
		<-b.done // much cheaper than a select
	} else {
		select {
		case <-b.done:
		case <-ctx.Done():
			return kv.Result{}, s.withdraw(ctx, b, offset)
		}
	}
	if b.err != nil {
		return kv.Result{}, b.err
	}
	return b.results[index], nil
}

func (s *storeHandle) withdraw(ended context.Context, b *writeBatch, offset int) error {
	s.writes.mu.Lock()
	b.waiters--
	if b.abandon == nil {
		b.Withdraw(offset)
		return s.unlockAndGiveUp(ended, ErrRejected)
	}
	if b.waiters == 0 {
		b.abandon()
	}
	return s.unlockAndGiveUp(ended, ErrOutcomeUnknown)
}

func (s *storeHandle) unlockAndGiveUp(ended context.Context, outcome error) error {
	trouble := s.writes.trouble
	s.writes.mu.Unlock()
	return fmt.Errorf("%w: %w", outcome, s.gaveUp(ended, trouble))
}

func (q *writeQueue) awaitRoom(ctx context.Context) {
	if q.room == nil {
		q.room = make(chan struct{})
	}
	room := q.room
	q.mu.Unlock()
	defer q.mu.Lock()
	select {
	case <-room:
	case <-ctx.Done():
	}
}

func (q *writeQueue) opened() *writeBatch {
	if q.open == nil {
		q.open = &writeBatch{done: make(chan struct{})}
		q.open.Grow(min(q.lastSize+q.lastSize/4, fullBatch))
		nudge(q.ready)
	}
	return q.open
}

// take returns the open batch, unless there is none that anyone waits for.
func (q *writeQueue) take(abandon context.CancelFunc) *writeBatch {
	q.mu.Lock()
	defer q.mu.Unlock()
	b := q.open
	if q.open = nil; q.room != nil {
		close(q.room)
		q.room = nil
	}
	if b == nil || b.waiters == 0 {
		return nil
	}
	b.abandon, q.lastSize = abandon, b.Size()
	return b
}

func (q *writeQueue) refuseOpen(why error) {
	if b := q.take(func() {}); b != nil {
		b.err = notApplied(why)
		close(b.done)
	}
}

func (q *writeQueue) note(trouble error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.trouble = trouble
}

func (l *writeLane) run() {
	for s := l.store; ; {
		select {
		case <-s.writes.ready:
		case <-s.life.Done():
			return
		}
		runtime.Gosched() // writers that the last batch woke can still join this one
		ctx, cancel := context.WithCancel(s.life)
		if b := s.writes.take(cancel); b != nil {
			b.results, b.err = l.send(ctx, b)
			close(b.done)
		}
		cancel()
	}
}

func (l *writeLane) send(ctx context.Context, b *writeBatch) ([]kv.Result, error) {
	l.header.Seq++
	outcome := ErrRejected
	for failures := 0; ctx.Err() == nil; failures++ {
		var reply kv.Reply
		data, err := l.store.backend.write(ctx, b.Entry(l.header))
		if err == nil {
			reply, err = kv.ParseReply(data, b.Len())
		}
		if err != nil {
			// A store refuses every batch that does not name its origin.
			if !errors.Is(err, ErrRejected) && l.header.Origin != 0 {
				outcome = ErrOutcomeUnknown
			}
			if ctx.Err() == nil {
				l.store.writes.note(err)
			}
			l.store.backOff(ctx, err, failures)
			continue
		}
		l.store.writes.note(nil)
		l.header.Origin, l.header.Since = reply.Origin, reply.Index
		switch {
		case reply.Results != nil:
			return reply.Results, nil
		case errors.Is(outcome, ErrOutcomeUnknown):
			return nil, errForgotten
		}
	}
	return nil, fmt.Errorf("%w: %w", outcome, context.Cause(ctx))
}
