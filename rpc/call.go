package rpc

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"time"

	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/internal/link"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/rpc/internal/envelope"
)

// A call is a client's side of one call. The client's mutex guards it.
type call struct {
	request  *envelope.Call
	body     []byte
	deadline time.Time
	slot     uint32
	seq      uint64
	attempts int

	expected int               // how many replies; 0 until a call to All is routed
	awaited  map[uint64]string // by member ID, for a call to All
	replies  []Reply           // not yet handed to the caller
	large    bool              // some member keeps a large reply
	done     bool
	err      error
	changed  chan struct{}
	network  backstage.Network // set while the caller reads it
}

// run makes a call and hands each member's result to yield, with how many are expected.
func (c *Client) run(ctx context.Context, request *envelope.Call, body []byte, yield func(Reply, int) bool) error {
	if ctx == nil {
		return nilArgument("context")
	}
	call, err := c.begin(ctx, request, body)
	if err != nil {
		return err
	}
	defer c.finish(ctx, call)
	for {
		c.readNetwork(ctx, call)
		select {
		case <-call.changed:
		case <-ctx.Done():
			return c.gaveUp(ctx, call)
		case <-c.life.Done():
			return context.Cause(c.life)
		}
		c.mu.Lock()
		replies, expected, done, err := call.replies, call.expected, call.done, call.err
		call.replies = nil
		c.mu.Unlock()
		for _, reply := range replies {
			if _, shared := c.finder.(localFinder); shared {
				reply.Body = clone(reply.Body) // this member may keep the original
			}
			if !yield(reply, expected) {
				return nil
			}
		}
		if done {
			return err
		}
	}
}

// readNetwork has a dialed client's only caller read the sockets until it has news, so that no other thread need wake it.
func (c *Client) readNetwork(ctx context.Context, call *call) {
	if c.network == nil || len(c.permits) > 1 {
		return
	}
	c.setNetwork(call, c.network)
	defer c.setNetwork(call, nil)
	if ctx.Done() != nil {
		defer context.AfterFunc(ctx, c.network.Interrupt)()
	}
	c.network.ReadNetwork(func() bool { return len(call.changed) > 0 || ctx.Err() != nil || c.life.Err() != nil })
}

func (c *Client) setNetwork(call *call, network backstage.Network) {
	c.mu.Lock()
	defer c.mu.Unlock()
	call.network = network
}

func (call *call) wake() {
	if wait.Nudge(call.changed); call.network != nil {
		call.network.Interrupt()
	}
}

func (c *Client) begin(ctx context.Context, request *envelope.Call, body []byte) (*call, error) {
	call := &call{request: request, changed: make(chan struct{}, 1)}
	if ctx.Err() == nil && c.life.Err() == nil {
		select {
		case c.permits <- struct{}{}:
			call.body = clone(body)
			call.deadline, _ = ctx.Deadline()
			c.start(call)
			return call, nil
		case <-ctx.Done():
		case <-c.life.Done():
		}
	}
	if ctx.Err() != nil {
		return nil, c.gaveUp(ctx, call)
	}
	return nil, fmt.Errorf("%w: %w", ErrNotRun, context.Cause(c.life))
}

func (c *Client) start(call *call) {
	c.mu.Lock()
	// The slot freed last is used first, so that members keep few replies for this client.
	index := uint32(len(c.calls))
	if n := len(c.freeSlots); n > 0 {
		index, c.freeSlots = c.freeSlots[n-1], c.freeSlots[:n-1]
	}
	c.seq++
	call.slot, call.seq = 2*index, c.seq
	if call.request.Mode == envelope.Mode_MODE_DIRECT {
		call.slot++ // it could overtake a call in the log, which must not then look stale
	}
	c.calls[call.seq] = call
	cc := c.conn
	if cc == nil {
		c.mu.Unlock()
		return
	}
	attempt := call.attempt(c.session)
	c.mu.Unlock()
	c.send(cc, call, attempt)
}

// send needs no answer to a broken connection: the call is sent again on the next.
func (c *Client) send(cc *contactConn, call *call, attempt *envelope.Envelope) {
	if err := cc.send(attempt, call.body); errors.Is(err, link.ErrBacklog) {
		c.mu.Lock()
		defer c.mu.Unlock()
		call.fail(&Error{Code: Overloaded, Message: err.Error(), notRun: call.attempts == 1})
	}
}

// gaveUp explains a call whose context ended.
func (c *Client) gaveUp(ctx context.Context, call *call) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := &Error{Code: Canceled, notRun: call.attempts == 0}
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err.Code = DeadlineExceeded
	}
	call.done = call.done || err.notRun // so that no new contact is sent it now
	if c.whyDetached != nil {
		return fmt.Errorf("%w: %w", err, c.whyDetached)
	}
	return err
}

// finish frees the call's slot, and tells the members if they hold or do something in vain.
func (c *Client) finish(ctx context.Context, call *call) {
	if c.life.Err() != nil {
		return // the client's goodbye covers the call
	}
	c.mu.Lock()
	cc := c.conn
	// A handler has the deadline itself, and a caller that has enough replies lets the other members finish.
	abandoned := !call.done && ctx.Err() != nil
	var release *envelope.Envelope
	if cc != nil && call.attempts > 0 && (abandoned || call.large) {
		release = call.release(c.session, abandoned && !errors.Is(ctx.Err(), context.DeadlineExceeded))
	}
	delete(c.calls, call.seq)
	c.freeSlots = append(c.freeSlots, call.slot/2)
	if release == nil {
		c.moveIfIdle()
	}
	c.mu.Unlock()
	if release != nil {
		_ = cc.send(release, nil) // failing that, the slot's next call or the session's end does it
	}
	<-c.permits
}

func (call *call) about(e *envelope.Envelope) *envelope.Envelope {
	e.Slot, e.Seq = call.slot, call.seq
	return e
}

func (call *call) attempt(session *envelope.Envelope) *envelope.Envelope {
	call.attempts++
	var targets []uint64
	if call.awaited != nil {
		targets = slices.Collect(maps.Keys(call.awaited))
	}
	return call.about(session.With(&envelope.Envelope_Call{Call: call.request.Attempt(targets, call.deadline, call.attempts > 1)}))
}

func (call *call) release(session *envelope.Envelope, cancel bool) *envelope.Envelope {
	return call.about(session.With(&envelope.Envelope_Release{Release: &envelope.Release{Cancel: cancel, SentOnce: call.attempts == 1}}))
}

func (call *call) receive(e *envelope.Envelope, body []byte) {
	if routed := e.GetRouted(); routed != nil && call.expected == 0 {
		call.awaited = map[uint64]string{}
		for _, m := range routed.Members {
			call.awaited[m.Id] = m.Name
		}
		call.expected = len(call.awaited)
	}
	result := e.GetResult()
	if result == nil {
		return
	}
	if result.From == nil {
		// Once some members have been heard of, a refusal no longer speaks for the whole call.
		call.fail(errorOf(result, call.attempts == 1 && call.expected == 0))
		return
	}
	name, awaited := call.awaited[result.From.Id]
	if call.request.Mode != envelope.Mode_MODE_ALL {
		name, call.expected = result.From.Name, 1
	} else if !awaited {
		return
	}
	delete(call.awaited, result.From.Id)
	call.replies = append(call.replies, Reply{
		Member: name, MemberID: membership.MemberID(result.From.Id), Body: body, Err: errorOf(result, call.attempts == 1),
	})
	call.large = call.large || len(body) > largeReply
	call.done = len(call.awaited) == 0
	call.wake()
}

func (call *call) fail(err error) {
	if !call.done {
		call.done, call.err = true, err
		call.wake()
	}
}

// clone copies a body in pieces. One long copy cannot be preempted, so a garbage collection that waited for it
// would freeze the whole member for long enough to look like a failure.
func clone(body []byte) []byte {
	if len(body) == 0 {
		return nil
	}
	copied := make([]byte, 0, len(body))
	for piece := range slices.Chunk(body, 256<<10) {
		copied = append(copied, piece...)
		if len(copied) < len(body) {
			runtime.Gosched()
		}
	}
	return copied
}
