package streams

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rmp/rmp/internal/link"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/streams/internal/envelope"
)

// audience is what a sender knows of its receivers.
type audience struct {
	ctx context.Context // the transfer's
	// present ends when nobody is left to send to, so that a sender without a quorum does not wait for one in vain.
	present context.Context
	absent  context.CancelFunc
	changed chan struct{}

	mu         sync.Mutex
	recipients []*recipient
	complete   bool                  // no more will be added
	dropped    []membership.MemberID // failed, and not yet told so through the log
	hangUps    sync.WaitGroup
}

type recipient struct {
	Result
	conn        *link.Conn
	limit       int64
	heardAt     time.Time
	wantsDigest bool
	gone        error // set when it leaves the view
}

func (r *recipient) live() bool { return r.State <= Receiving }

func newAudience(ctx context.Context) *audience {
	a := &audience{ctx: ctx, changed: make(chan struct{}, 1)}
	a.present, a.absent = context.WithCancel(ctx)
	return a
}

func (a *audience) add(result Result, conn *link.Conn) {
	a.mu.Lock()
	defer a.mu.Unlock()
	r := &recipient{Result: result, conn: conn}
	a.recipients = append(a.recipients, r)
	switch {
	case !r.live():
	case a.ctx.Err() != nil:
		r.State, r.Err = Failed, context.Cause(a.ctx)
		conn.Close()
	default:
		go a.listen(r)
	}
}

func (a *audience) listen(r *recipient) {
	for live := true; live; wait.Nudge(a.changed) {
		e, err := receive(context.Background(), r.conn)
		a.mu.Lock()
		if err != nil {
			a.fail(r, envelope.Abort_CAUSE_DROPPED, cmp.Or(r.gone, interrupted(err)))
		} else if r.live() {
			a.hear(r, e)
		}
		live = r.live()
		a.mu.Unlock()
	}
}

func (a *audience) hear(r *recipient, e *envelope.Envelope) {
	r.heardAt = time.Now()
	switch kind := e.Kind.(type) {
	case *envelope.Envelope_Credit:
		r.limit, r.Bytes = max(r.limit, kind.Credit.GetLimit()), max(r.Bytes, kind.Credit.GetReceived())
		if r.limit > 0 {
			r.State = Receiving
		}
	case *envelope.Envelope_Digest:
		r.wantsDigest = true
	case *envelope.Envelope_Outcome:
		switch reason := kind.Outcome.GetReason(); kind.Outcome.GetState() {
		case envelope.Outcome_STATE_VERIFIED:
			a.settle(r, Verified, nil)
		case envelope.Outcome_STATE_ALREADY_HAD:
			a.settle(r, AlreadyHad, nil)
		case envelope.Outcome_STATE_DECLINED:
			a.settle(r, Declined, fmt.Errorf("%w: %s", ErrDeclined, reason))
		default:
			a.settle(r, Failed, errors.New(reason))
		}
		a.hangUps.Go(r.conn.Close)
	}
}

func (a *audience) settle(r *recipient, state State, err error) {
	r.State, r.Err = state, err
	if a.complete && !a.anyLive() {
		a.absent()
	}
	wait.Nudge(a.changed)
}

// fail ends a receiver from this side, and tells it.
func (a *audience) fail(r *recipient, cause envelope.Abort_Cause, err error) {
	if !r.live() {
		return
	}
	a.settle(r, Failed, err)
	a.dropped = append(a.dropped, r.Member.ID)
	a.hangUps.Go(func() { hangUp(r.conn, abort(cause, err)) })
}

// lose fails a member that is no longer in the group.
func (a *audience) lose(id membership.MemberID, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, r := range a.recipients {
		if r.Member.ID == id {
			// Its last word may have arrived, and be unread. Closing lets listen take that first.
			r.gone = err
			if r.live() {
				a.hangUps.Go(r.conn.Close)
			}
		}
	}
}

// cancelAll follows the end of the transfer's context.
func (a *audience) cancelAll() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, r := range a.recipients {
		a.fail(r, envelope.Abort_CAUSE_CANCELLED, context.Cause(a.ctx))
	}
}

// dismiss is cancelAll, and waits until the receivers are told.
func (a *audience) dismiss() {
	a.cancelAll()
	a.hangUps.Wait()
}

// waiting reports whether some receiver is not ready. It fails those that have kept the sender waiting for too long.
func (a *audience) waiting(ready func(*recipient) bool, since time.Time, timeout time.Duration) (waiting bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.complete = true
	for _, r := range a.recipients {
		switch {
		case !r.live() || ready(r):
		case time.Since(since) >= timeout && time.Since(r.heardAt) >= timeout:
			a.fail(r, envelope.Abort_CAUSE_DROPPED, fmt.Errorf("%w for %v", ErrStalled, timeout))
		default:
			waiting = true
		}
	}
	return waiting
}

func (a *audience) live() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.anyLive()
}

func (a *audience) anyLive() bool {
	for _, r := range a.recipients {
		if r.live() {
			return true
		}
	}
	return false
}

func (a *audience) takeAskers() (conns []*link.Conn) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, r := range a.recipients {
		if r.wantsDigest {
			conns, r.wantsDigest = append(conns, r.conn), false
		}
	}
	return conns
}

func (a *audience) takeDropped() (ids []membership.MemberID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	ids, a.dropped = a.dropped, nil
	return ids
}

func (a *audience) results() []Result {
	a.mu.Lock()
	defer a.mu.Unlock()
	results := make([]Result, len(a.recipients))
	for i, r := range a.recipients {
		results[i] = r.Result
	}
	return results
}

func abort(cause envelope.Abort_Cause, err error) envelope.Kind {
	return &envelope.Envelope_Abort{Abort: &envelope.Abort{Cause: cause, Reason: envelope.Reason(err.Error())}}
}

func abortError(a *envelope.Abort) error {
	switch a.GetCause() {
	case envelope.Abort_CAUSE_CANCELLED:
		return fmt.Errorf("%w: %s", ErrCanceled, a.GetReason())
	case envelope.Abort_CAUSE_NOT_FOUND:
		return fmt.Errorf("%w: %s", ErrNotFound, a.GetReason())
	}
	return interrupted("the sender went on without this receiver: " + a.GetReason())
}
