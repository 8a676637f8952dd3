package rpc

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"runtime/debug"
	"sync"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/rpc/internal/envelope"
)

// runner runs the calls that are for this member.
type runner struct {
	*node
	methods map[string]*method
	// The bytes of the calls that are running or queued: of Ordered methods, and of the others.
	orderedBacklog, unfinished int
	orderedRoom                sync.Cond // signalled when orderedBacklog falls
}

type method struct {
	name    string
	ordered bool
	server  *Server
	handler Handler
	workers *workers

	firstAnnounced uint64 // the number of the first announcement that lists it
	since          uint64 // that announcement's position, once it is known
}

// workers bounds how many calls run at once.
type workers struct {
	limit, maxQueue int
	active          int
	queue           []*run
}

func (w *workers) full() bool { return w.active >= w.limit && len(w.queue) >= w.maxQueue }

// A run is one call on the member that runs it.
type run struct {
	method       *method
	sessionCalls *sessionCalls
	record       *record
	about        *envelope.Envelope
	request      Request
	shared       bool // the relay still needs the body
	cost         int
	ctx          context.Context
	cancel       context.CancelFunc
}

func (rn *runner) addMethod(m *method) error {
	rn.mu.Lock()
	defer rn.mu.Unlock()
	switch {
	case rn.err != nil:
		return rn.err
	case m.server.closing:
		return errServerClosed
	case rn.methods[m.name] != nil:
		return errors.New("this member serves it already")
	case len(rn.methods) >= maxMethods:
		return fmt.Errorf("this member is at its limit of %d methods", maxMethods)
	}
	rn.methods[m.name], m.firstAnnounced = m, rn.directory.announcements+1
	rn.directory.announce()
	if m.ordered && m.server.ordered.throttle != nil {
		rn.placeThrottle(m.server)
	}
	return nil
}

func (rn *runner) removeMethods(match func(*method) bool) {
	rn.mu.Lock()
	defer rn.mu.Unlock()
	before := len(rn.methods)
	maps.DeleteFunc(rn.methods, func(_ string, m *method) bool { return match(m) })
	if len(rn.methods) < before {
		rn.directory.announce()
	}
}

// start runs, queues or refuses a call that this member has not seen before.
func (rn *runner) start(h *sessionCalls, rec *record, e *envelope.Envelope, body []byte, seen earlierCopies) {
	call := e.GetCall()
	m := rn.methods[string(call.Method)]
	r := &run{method: m, sessionCalls: h, record: rec, about: e, cost: len(body) + callOverhead}
	fence, problem := rn.admit(r, seen)
	if problem != nil {
		rn.records.complete(rec, e, answer{result: problem})
		return
	}
	r.shared = rec.origin.direct && rec.origin.conn == nil
	r.request = Request{Method: m.name, Body: body, ID: ID{e.Session, e.Opened, e.Seq}, Retry: call.Retry, Fence: fence}
	if call.Mode != envelope.Mode_MODE_DIRECT {
		r.request.Position = rn.reader.position
	}
	if deadline := call.Deadline(); deadline.IsZero() {
		r.ctx, r.cancel = context.WithCancel(m.server.life)
	} else {
		r.ctx, r.cancel = context.WithDeadline(m.server.life, deadline)
	}
	h.running[e.Seq] = r
	m.server.running.Add(1)
	rn.account(r, r.cost)
	if w := m.workers; w.active < w.limit {
		w.active++
		go rn.execute(r)
	} else {
		w.queue = append(w.queue, r)
	}
}

func (rn *runner) admit(r *run, seen earlierCopies) (fence uint64, problem *envelope.Result) {
	call, m := r.about.GetCall(), r.method
	switch {
	case m == nil || m.server.closing:
		return 0, refusal(NoMethod, "it no longer serves %q", call.Method)
	case m.ordered && call.Mode == envelope.Mode_MODE_DIRECT:
		return 0, refusal(Invalid, "%q is an Ordered method, and a Direct call has no place in the order", m.name)
	case m.ordered && seen.pastItsPlace(call):
		return 0, refusal(MemberFailed, "it was out of the group at the call's place in the order")
	case m.ordered:
	case m.workers.full():
		return 0, refusal(Overloaded, "%q is at its limit of %d calls running and %d waiting", m.name, m.workers.limit, len(m.workers.queue))
	case rn.unfinished+r.cost > maxPending:
		return 0, overloaded("run")
	}
	switch call.Mode {
	case envelope.Mode_MODE_ONE:
		if fence = m.since; !rn.mayActAsHolder(m, seen) {
			return 0, refusal(NoMember, "it is no longer the holder of %q", m.name)
		}
	case envelope.Mode_MODE_HOLDER:
		status := rn.group.Status()
		lock := status.Lock(int(call.Lock))
		if fence = lock.Fence; lock.Holder != membership.MemberID(rn.id) {
			return 0, refusal(NoMember, "it no longer holds lock %d", call.Lock)
		}
	}
	return fence, nil
}

func (rn *runner) account(r *run, bytes int) {
	if r.method.ordered {
		rn.accountOrdered(r.method.server, bytes)
	} else {
		rn.unfinished += bytes
	}
}

func (rn *runner) execute(r *run) {
	var a answer
	defer func() {
		if a.result == nil { // runtime.Goexit comes here too
			cause := recover()
			rn.logger.Error("a handler panicked", "method", r.method.name, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
			a = answer{result: failure(Panicked, "%v", cause)}
		}
		rn.finish(r, a)
	}()
	a = r.invoke()
}

func (r *run) invoke() answer {
	var body []byte
	err := r.ctx.Err()
	if err == nil || r.method.ordered {
		req := &r.request
		req.Header = headerOf(r.about.GetCall())
		if r.shared {
			req.Body = clone(req.Body)
		}
		body, err = r.method.handler(context.WithValue(r.ctx, requestKey{}, req), req)
	}
	switch {
	case err != nil && r.method.server.life.Err() != nil:
		return answer{result: failure(MemberFailed, "its server closed during the call")}
	case err != nil:
		return answer{result: resultOf(err)}
	case len(body) > MaxBody:
		return answer{result: failure(TooLarge, "the reply has %d bytes, and the limit is %d MiB", len(body), MaxBody>>20)}
	}
	return answer{&envelope.Result{}, body}
}

func (rn *runner) finish(r *run, a answer) {
	defer r.method.server.running.Done()
	defer r.cancel()
	rn.mu.Lock()
	defer rn.mu.Unlock()
	delete(r.sessionCalls.running, r.about.Seq)
	rn.account(r, -r.cost)
	if w := r.method.workers; len(w.queue) > 0 {
		go rn.execute(w.queue[0])
		w.queue[0], w.queue = nil, w.queue[1:]
	} else {
		w.active--
	}
	if rn.err == nil {
		rn.records.complete(r.record, r.about, a)
	}
}
