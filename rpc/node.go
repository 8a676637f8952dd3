package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/internal/throttle"
	"github.com/rmp/rmp/internal/wait"

	"github.com/rmp/rmp/internal/link"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/rpc/internal/envelope"
	"github.com/rmp/rmp/rpc/internal/session"
)

// A node is one member's part in rpc: what its roles share, and a part for each. All the
// servers and clients of a bus share one. It lasts as long as the bus, because a member that forgot its
// sessions could run a call twice.
//
// A call goes from its client to a contact, whose router chooses a member and has the writer put the call in the log.
// Every member's reader hands it to the record keeper, and the chosen member's runner runs it. The result returns to
// the router over a peer link.
type node struct {
	bus       *messaging.Bus
	group     *membership.Group
	endpoint  *link.Endpoint
	throttles *throttle.Set
	logger    hclog.Logger
	id        uint64
	self      *envelope.Member
	life      context.Context
	end       context.CancelFunc

	// mu guards the rest, and all the parts. The port's reader takes it, so nothing waits or calls user code while
	// holding it.
	mu  sync.Mutex
	err error // why the node has stopped

	// Every member follows the log.
	reader    logReader
	writer    logWriter
	directory directory
	records   recordKeeper
	links     peerLinks

	// As a contact, it takes calls from clients and routes them.
	contact contact
	router  router

	// As a server, it runs them.
	runner runner
}

var nodes = struct {
	sync.Mutex
	of map[*messaging.Bus]*node
}{of: map[*messaging.Bus]*node{}}

// nodeOf gives a nil bus a node that has stopped, whose servers and clients say why.
func nodeOf(bus *messaging.Bus) *node {
	if bus == nil {
		n := &node{}
		n.makeParts()
		n.stop(nilArgument("bus"))
		return n
	}
	nodes.Lock()
	defer nodes.Unlock()
	n := nodes.of[bus]
	if n == nil {
		n = newNode(bus)
		nodes.of[bus] = n
		go func() {
			n.serve()
			nodes.Lock()
			defer nodes.Unlock()
			delete(nodes.of, bus)
		}()
	}
	return n
}

func newNode(bus *messaging.Bus) *node {
	self := bus.Group().Self()
	n := &node{
		bus: bus, group: bus.Group(), endpoint: link.Attach(bus.Group().Port()),
		throttles: bus.Throttles(backstage.Key{}), logger: cmp.Or(bus.Backstage(backstage.Key{}).Logger(), hclog.NewNullLogger()),
		id: uint64(self.ID), self: &envelope.Member{Id: uint64(self.ID), Name: self.Name},
	}
	n.makeParts()
	n.directory.sayHello()
	return n
}

func (n *node) makeParts() {
	n.life, n.end = context.WithCancel(context.Background())
	n.reader = logReader{node: n, previousView: &membership.View{}}
	n.writer = logWriter{node: n, filled: wait.NewSignal()}
	n.directory = directory{node: n}
	n.records = recordKeeper{node: n, sessions: session.NewTable[sessionCalls]()}
	n.links = peerLinks{node: n, peers: map[uint64]*link.Conn{}}
	n.contact = contact{node: n, callers: map[uint64]*caller{}, remotes: map[*link.Conn]*caller{}}
	n.router = router{node: n, parked: map[*relay]struct{}{}, load: map[uint64]int{}, turns: map[uint64]uint64{}}
	n.runner = runner{node: n, methods: map[string]*method{}, orderedRoom: sync.Cond{L: &n.mu}}
}

// serve returns when the node has stopped.
func (n *node) serve() {
	defer n.endpoint.Release()
	sub, err := n.bus.Subscribe(logSubject)
	if err != nil {
		n.stop(err)
		return
	}
	defer sub.Close()
	for service, opts := range map[string]link.Options{callerService: n.contact.callerOptions(), peerService: {Message: parsed(n.links.fromPeer)}} {
		stop, err := n.endpoint.Listen(service, opts)
		if err != nil {
			n.stop(err)
			return
		}
		defer stop()
	}
	var tasks sync.WaitGroup
	tasks.Go(func() { n.stop(n.writer.run()) })
	tasks.Go(func() { n.stop(n.maintain()) })
	n.stop(n.reader.run(sub))
	tasks.Wait()
}

func (n *node) stop(cause error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.err != nil {
		return
	}
	if n.err = cause; !errors.Is(cause, ErrClosed) {
		n.err = fmt.Errorf("%w: %w", ErrClosed, cause)
	}
	n.end()
	n.contact.dismissAll(n.err)
	n.links.closeIf(func(uint64) bool { return true })
	n.directory.stopGrace()
	n.runner.orderedRoom.Signal()
	n.writer.filled.Raise()
}

func (n *node) view() *membership.View { return n.directory.members.View() }

func (n *node) inView(id uint64) bool { return n.directory.members.InView(membership.MemberID(id)) }

// describe names a member of this view or the one before. One that left earlier goes by its ID.
func (n *node) describe(id uint64) *envelope.Member {
	for _, view := range []*membership.View{n.view(), n.reader.previousView} {
		if m, ok := view.Member(membership.MemberID(id)); ok {
			return &envelope.Member{Id: id, Name: m.Name}
		}
	}
	return &envelope.Member{Id: id, Name: membership.MemberID(id).String()}
}

func (n *node) signed(result *envelope.Result) *envelope.Result {
	result.From = n.self
	return result
}

// flushLinks gives the results that have been sent a moment to arrive.
func (n *node) flushLinks() {
	n.mu.Lock()
	conns := slices.AppendSeq(slices.Collect(maps.Values(n.links.peers)), maps.Keys(n.contact.remotes))
	n.mu.Unlock()
	var flushing sync.WaitGroup
	for _, conn := range conns {
		flushing.Go(func() { flush(conn) })
	}
	flushing.Wait()
}
