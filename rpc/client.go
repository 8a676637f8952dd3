package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/rpc/internal/envelope"
)

// A Client calls a group's methods. It is safe for concurrent use, and one is enough for a process.
type Client struct {
	finder   finder
	network  backstage.Network // nil unless it was dialed
	life     context.Context   // ends with why the client is closed
	end      context.CancelCauseFunc
	attached chan struct{} // closed at the first welcome
	stopped  chan struct{}
	permits  chan struct{} // holds one element for each call under way
	leave    wait.Signal   // the contact is not serving

	mu          sync.Mutex
	dialing     bool         // Dial is waiting, and can report that the group is full or has a rival
	conn        *contactConn // nil between contacts
	whyDetached error        // why there is no contact
	session     *envelope.Envelope
	seq         uint64
	calls       map[uint64]*call // by seq
	freeSlots   []uint32
	mover       contactMover
}

var errNoAnswer = Errorf(Unavailable,
	"no member has answered yet: check that members are running with the same group name and key (--key-file), and Peers (--peers)")

// A contactConn joins a client to a contact.
type contactConn struct {
	send  func(e *envelope.Envelope, body []byte) error
	close func()
	group uint64 // as in envelope.Attach
	// events brings the welcome, and then the end of the connection: an error, or nothing if the client is moving.
	events chan connEvent
}

type connEvent struct {
	welcome *envelope.Envelope
	err     error
}

func newContactConn() *contactConn { return &contactConn{events: make(chan connEvent, 2)} }

func (cc *contactConn) report(n connEvent) {
	select {
	case cc.events <- n:
	default:
	}
}

// A finder opens connections to possible contacts. Only the client's own goroutine uses it.
type finder interface {
	// next returns a connection to try. An error that matches ErrClosed is final.
	next(ctx context.Context, c *Client) (*contactConn, error)
	// reach returns a connection to one member, or nil if the client is there already or cannot move.
	reach(ctx context.Context, c *Client, member uint64) (*contactConn, error)
	close()
}

// Dial returns a client that never joins the group. It finds the members as [membership.Join] does, and needs one
// that has a [Server] or a Client. ctx bounds only the dialing. The caller must Close the client.
//
// Of several groups with one name, it uses the one with a quorum. If more than one has, the error matches
// [core.ErrRivals]. A client that is attached stays with its group for as long as that has a quorum.
func Dial(ctx context.Context, cfg membership.Config) (*Client, error) {
	if ctx == nil {
		return nil, nilArgument("context")
	}
	finder, err := newRemoteFinder(cfg)
	if err != nil {
		return nil, err
	}
	c := newClient(finder, true)
	c.network = finder.port.Backstage(backstage.Key{})
	context.AfterFunc(c.life, c.network.Interrupt)
	select {
	case <-c.attached:
		return c, nil
	case <-c.stopped:
		return nil, fmt.Errorf("dial group %q: %w", cfg.Group, context.Cause(c.life))
	case <-ctx.Done():
	}
	_ = c.Close()
	return nil, fmt.Errorf("dial group %q: %w: %w", cfg.Group, ctx.Err(), cmp.Or(c.whyDetached, errNoAnswer))
}

// NewClient returns a client that calls from a member, which is its own contact. It lasts until it or the
// bus is closed.
func NewClient(bus *messaging.Bus) *Client { return newClient(localFinder{nodeOf(bus)}, false) }

func newClient(f finder, dialing bool) *Client {
	c := &Client{
		finder: f, attached: make(chan struct{}), stopped: make(chan struct{}), permits: make(chan struct{}, MaxCalls),
		session: &envelope.Envelope{Session: rand.Uint64()}, calls: map[uint64]*call{}, dialing: dialing,
		mover: newContactMover(), leave: wait.NewSignal(),
	}
	c.life, c.end = context.WithCancelCause(context.Background())
	go c.stayAttached()
	return c
}

// Close cancels the calls under way, which fail with [ErrClosed], and ends the client's session.
func (c *Client) Close() error {
	c.end(errClientClosed)
	<-c.stopped
	return nil
}

var errNotServing = Errorf(Unavailable, "the contact left calls unanswered")

// LeaveContact is for this module's other packages, which alone can make its argument. It moves a dialed client to
// another member, as if the contact had failed, and reports whether the client had a contact.
func (c *Client) LeaveContact(backstage.Key) bool {
	finder, dialed := c.finder.(*remoteFinder)
	if !dialed {
		return false
	}
	finder.shunLatest()
	c.leave.Raise()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.conn != nil
}

const (
	// After attemptsAtOnce failed attempts to attach, the pause between them doubles up to maxPause.
	attemptsAtOnce = 2
	minPause       = 5 * time.Millisecond
	maxPause       = 250 * time.Millisecond
)

func (c *Client) stayAttached() {
	defer close(c.stopped)
	defer c.finder.close()
	for failures := 0; c.life.Err() == nil; failures++ {
		if failures >= attemptsAtOnce {
			pause := min(minPause<<min(failures-attemptsAtOnce, 10), maxPause)
			if wait.Pause(c.life, pause/2+rand.N(pause/2)) != nil {
				return
			}
		}
		cc, err := c.nextConn()
		if err == nil {
			var welcomed bool
			if welcomed, err = c.use(cc); welcomed {
				failures = 0
			}
			cc.close()
		}
		c.detached(err)
	}
}

// use attaches through a connection, and keeps it until it fails or the client is closed.
func (c *Client) use(cc *contactConn) (welcomed bool, err error) {
	select {
	case <-c.leave: // which was meant for an earlier contact
	default:
	}
	c.mu.Lock()
	attach := c.session.With(&envelope.Envelope_Attach{Attach: &envelope.Attach{Group: cc.group}})
	attach.Generation++
	c.session = attach
	c.mu.Unlock()
	if err := cc.send(attach, nil); err != nil {
		return false, err
	}
	for {
		select {
		case n := <-cc.events:
			if n.welcome == nil {
				return welcomed, n.err
			}
			welcomed = true
			c.welcomed(cc, n.welcome)
		case <-c.leave:
			return welcomed, errNotServing
		case <-c.mover.due:
			c.prepareMove()
		case <-c.life.Done():
			c.closeSession(cc)
			return welcomed, nil
		}
	}
}

// welcomed makes cc the client's connection, and sends it every call that still awaits an answer.
func (c *Client) welcomed(cc *contactConn, welcome *envelope.Envelope) {
	c.mu.Lock()
	c.conn, c.whyDetached, c.session = cc, nil, c.session.With(nil)
	c.session.Opened, c.dialing = welcome.Opened, false
	attempts := map[*call]*envelope.Envelope{}
	for _, call := range c.calls {
		if !call.done {
			attempts[call] = call.attempt(c.session)
		}
	}
	c.mu.Unlock()
	for call, attempt := range attempts {
		c.send(cc, call, attempt)
	}
	select {
	case <-c.attached:
	default:
		close(c.attached)
	}
}

func (c *Client) detached(why error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if errors.Is(why, ErrClosed) || c.dialing && (errors.Is(why, Overloaded) || errors.Is(why, core.ErrRivals)) {
		c.end(why)
	}
	c.conn = nil
	// A contact's refusal says more than the silence of the next member to be tried.
	var refused, wasRefused dismissal
	if why != nil && (errors.As(why, &refused) || !errors.As(c.whyDetached, &wasRefused)) {
		c.whyDetached = why
	}
	if errors.Is(why, SessionExpired) {
		c.session = &envelope.Envelope{Session: rand.Uint64()}
		for _, call := range c.calls {
			if call.attempts > 0 {
				call.fail(Errorf(SessionExpired, "out of touch with the group for over %v", sessionLife))
			}
		}
	}
}

// A dismissal is a contact's reason for turning the client away.
type dismissal struct{ error }

func (d dismissal) Unwrap() error { return d.error }

func (c *Client) closeSession(cc *contactConn) {
	c.mu.Lock()
	var last []*envelope.Envelope
	for _, call := range c.calls {
		if call.attempts > 0 && !call.done {
			last = append(last, call.release(c.session, true))
		}
	}
	last = append(last, c.session.With(&envelope.Envelope_End{End: &envelope.End{}}))
	c.conn = nil
	c.mu.Unlock()
	for _, e := range last {
		_ = cc.send(e, nil) // failing that, the session expires
	}
}

// receive takes what a contact sends. It never blocks, nor calls back into the contact.
func (c *Client) receive(cc *contactConn, e *envelope.Envelope, body []byte) {
	if welcome := e.GetWelcome(); welcome != nil {
		if welcome.Refusal.GetCode() != 0 {
			cc.report(connEvent{err: dismissal{errorOf(welcome.Refusal, false)}})
		} else {
			cc.report(connEvent{welcome: e})
		}
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if call := c.calls[e.Seq]; call != nil && cc == c.conn && !call.done {
		call.receive(e, body)
		if from := e.GetResult().GetFrom(); from != nil {
			c.mover.countAnswer(call, from.Id)
		}
	}
}
