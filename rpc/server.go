package rpc

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/rmp/rmp/messaging"
)

// A Handler answers a call. Its context has the caller's deadline, and ends if the caller cancels or the server
// closes. Return a [Code] or use [Errorf] to give an error a code. A panic fails only the call, and its stack
// goes to Config.Logger.
type Handler func(ctx context.Context, req *Request) ([]byte, error)

// Middleware wraps a handler.
type Middleware func(next Handler) Handler

// A Request is a call as its handler sees it.
type Request struct {
	Method string
	Header messaging.Header
	Body   []byte
	// ID is the same on every member and in every attempt, and no other call has it.
	ID ID
	// Retry says that another member may have run the call already.
	Retry bool
	// Position is the call's place in the group's order, like a message's. It is 0 for a Direct call.
	Position uint64
	// Fence, in a call to One or to a Holder, is higher than that of every earlier holder.
	Fence uint64
}

// An ID identifies a call. It is comparable, and its String suits a key in a store.
type ID struct{ session, opened, seq uint64 }

func (id ID) String() string { return fmt.Sprintf("%016x-%x-%x", id.session, id.opened, id.seq) }

type requestKey struct{}

// RequestFrom returns the request that a handler's context belongs to, or nil.
func RequestFrom(ctx context.Context) *Request {
	if ctx == nil {
		return nil
	}
	req, _ := ctx.Value(requestKey{}).(*Request)
	return req
}

// Method describes a method. Only Name is required.
type Method struct {
	// Name is up to 255 bytes of visible UTF-8, without spaces.
	Name string
	// Ordered runs calls one at a time in the group's order, among those of the server's other Ordered methods.
	// So that members agree, a call runs even if its context has ended, and a full queue makes further calls wait
	// instead of refusing them. The handler may use the other layers, but must not wait for a call to an Ordered
	// method of its own server.
	Ordered bool
	// Concurrency is how many calls run at once, unless Ordered. The default is 1024.
	Concurrency int
	// Queue is how many more wait, unless Ordered. The rest fail with Overloaded. The default is 4096; a
	// negative number means none.
	Queue int
}

const (
	defaultConcurrency = 1024
	defaultQueue       = 4096
)

// A Server serves methods on one member. A bus may have several, each with methods of its own. Its methods are
// safe for concurrent use.
type Server struct {
	node    *node
	life    context.Context
	end     context.CancelFunc
	running sync.WaitGroup

	// The node's mutex guards these.
	ordered    orderedQueue
	middleware []Middleware
	closing    bool
}

// NewServer returns a server with no methods yet. From now until the bus closes, the member can be a contact
// for clients.
func NewServer(bus *messaging.Bus) *Server {
	s := &Server{node: nodeOf(bus), ordered: orderedQueue{workers: workers{limit: 1}}}
	s.life, s.end = context.WithCancel(s.node.life)
	return s
}

// Use wraps the handlers that are added from now on. The first middleware given is the outermost.
func (s *Server) Use(middleware ...Middleware) {
	s.node.mu.Lock()
	defer s.node.mu.Unlock()
	s.middleware = append(slices.Clip(s.middleware), middleware...)
}

// Handle serves a method, and returns once the group knows of it. After an error it is not served.
func (s *Server) Handle(ctx context.Context, m Method, handler Handler) error {
	if ctx == nil {
		return nilArgument("context")
	}
	if err := checkMethod(m.Name); err != nil {
		return notRun(Invalid, "%v", err)
	}
	if handler == nil || m.Concurrency < 0 {
		return notRun(Invalid, "method %q needs a handler, and a Concurrency that is not negative", m.Name)
	}
	n := s.node
	n.mu.Lock()
	middleware := s.middleware
	n.mu.Unlock()
	for _, wrap := range slices.Backward(middleware) {
		if wrap == nil {
			return nilArgument("middleware")
		}
		if handler = wrap(handler); handler == nil {
			return nilArgument("middleware's handler")
		}
	}
	served := &method{name: m.Name, ordered: m.Ordered, server: s, handler: handler, workers: &s.ordered.workers}
	if !m.Ordered {
		served.workers = &workers{limit: cmp.Or(m.Concurrency, defaultConcurrency), maxQueue: cmp.Or(m.Queue, defaultQueue)}
	}

	err := n.runner.addMethod(served)
	if err == nil {
		if err = n.directory.catchUp(ctx); err != nil {
			n.runner.removeMethods(func(other *method) bool { return other == served })
		}
	}
	if err != nil {
		return fmt.Errorf("serve method %q: %w", m.Name, err)
	}
	return nil
}

// Remove stops serving a method, and returns once the group knows. Its calls under way finish.
func (s *Server) Remove(ctx context.Context, name string) error {
	if ctx == nil {
		return nilArgument("context")
	}
	s.node.runner.removeMethods(func(m *method) bool { return m.server == s && m.name == name })
	return s.node.directory.catchUp(ctx)
}

// Shutdown stops serving, and waits for the calls under way to finish and their replies to leave. If ctx ends
// first, it cancels them and returns ctx's error without waiting further.
func (s *Server) Shutdown(ctx context.Context) error {
	if ctx == nil {
		return nilArgument("context")
	}
	s.withdraw()
	defer s.end()
	finished := make(chan struct{})
	go func() {
		defer close(finished)
		s.running.Wait()
		s.node.flushLinks()
	}()
	select {
	case <-finished:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close stops serving, cancels the calls under way and waits for their handlers to return. A call whose handler
// then fails is treated as if this member had.
func (s *Server) Close() error {
	s.withdraw()
	s.end()
	s.running.Wait()
	return nil
}

func (s *Server) withdraw() {
	s.node.mu.Lock()
	s.closing = true
	s.node.mu.Unlock()
	s.node.runner.removeMethods(func(m *method) bool { return m.server == s })
}
