package messaging

import (
	"cmp"
	"context"
	"fmt"
	"sync"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/internal/throttle"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/messaging/internal/frame"
)

const (
	// outboxDepth lets senders fill some packets while the ring takes others.
	outboxDepth = 4
	// unreliableLimit keeps packed Unreliable messages to one datagram of the usual size,
	// because a packet that loses any datagram is lost whole.
	unreliableLimit = 1300
)

// packet is one frame on its way to the ring.
type packet struct {
	frame.Builder
	qos     core.QoS
	handler int
	guard   frame.Guard
	more    bool
	outcome *outcome // nil for all but the last fragment of a message
}

// outbox packs messages by Nagle's rule, with no timer. When all that was sent is ordered,
// a message goes at once, on its sender's goroutine. Otherwise it joins the open packet,
// which goes when it is full or when the earlier ones are ordered.
type outbox struct {
	ring       *core.Ring
	backstage  backstage.Ring[core.Event]
	packer     backstage.Packer[core.Packet]
	maxPayload int
	listener   bool
	throttles  *throttle.Set
	inbox      *inbox

	// turn is held to start a packet. As a channel it serves senders in order, and a large
	// message holds it throughout, which keeps its fragments together.
	turn chan struct{}
	// priority passes the turn to the bus's own message, if one waits, ahead of the senders in line.
	priority chan struct{}
	closing  chan struct{} // closed by close
	room     wait.Signal   // for the holder of turn
	wake     wait.Signal   // for run

	mu           sync.Mutex
	queue        [outboxDepth + 1]packet // the spare is for an abort, which cannot wait
	first, count int
	open         *packet // the last in the queue, while it takes more
	sending      bool    // the first in the queue is with the ring
	closed       bool
	status       core.Status
	checked      string // the last subject that was found valid
	outcomes     outcomes

	head   frame.Builder // of the large message under way
	number uint32        // of that message

	sent, sentBytes, fragmented, waits uint64
}

func newOutbox(ring *core.Ring, in *inbox) *outbox {
	b := &outbox{
		ring: ring, backstage: ring.Backstage(backstage.Key{}), maxPayload: ring.MaxPayload(), listener: in.listener, status: ring.Status(),
		throttles: in.overflow.throttles, inbox: in, turn: make(chan struct{}, 1), priority: make(chan struct{}), closing: make(chan struct{}),
		room: wait.NewSignal(), wake: wait.NewSignal(),
		outcomes: outcomes{spare: make(chan *outcome, spareOutcomes)},
	}
	b.packer = b.backstage.(backstage.Packer[core.Packet])
	b.packer.PackOnReader(b.wake, b.sendDue)
	return b
}

// put queues a message. If awaited, it returns an outcome that the caller must await.
func (b *outbox) put(ctx context.Context, m *Message, awaited bool) (*outcome, error) {
	if ctx == nil {
		return nil, rejected(errNilContext)
	}
	if err := cmp.Or(m.check(), ctx.Err()); err != nil {
		return nil, rejected(err)
	}
	size := frame.Size(m.Subject, m.Header.encoded, m.Data)
	if m.guard.Lock != 0 {
		size += frame.GuardSize
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	if m.Subject != b.checked || m.Subject == "" {
		if err := CheckSubject(m.Subject); err != nil {
			return nil, rejected(err)
		}
		b.checked = m.Subject
	}
	if b.openTakes(m, size) && b.heldBack(m, size, nil) == nil {
		return b.pack(m, awaited), nil
	}
	return b.putInNewPacket(ctx, m, size, awaited)
}

// sendOwn sends one of the bus's own messages, and waits for its outcome.
func (b *outbox) sendOwn(ctx context.Context, subject string, data []byte) error {
	o, err := b.put(ctx, &Message{Subject: subject, Data: data, own: true}, true)
	if err != nil {
		return err
	}
	return b.await(ctx, o)
}

func (b *outbox) openTakes(m *Message, size int) bool {
	limit := b.maxPayload
	if m.QoS == core.Unreliable {
		limit = min(limit, unreliableLimit)
	}
	return b.open != nil && b.open.travelsLike(m) && b.open.Fits(size, limit) && b.hasQuorum()
}

func (p *packet) travelsLike(m *Message) bool {
	return p.qos == m.QoS && p.handler == m.Handler && p.guard == m.guard
}

// hasQuorum keeps messages out of the queue while they can still be rejected outright.
func (b *outbox) hasQuorum() bool {
	select {
	case <-b.status.Changed:
		b.status = b.ring.Status()
	default:
	}
	return b.status.Quorum
}

func (b *outbox) pack(m *Message, awaited bool) *outcome {
	b.open.Add(m.Subject, m.Header.encoded, m.Data)
	return b.addMessage(b.open.outcome, m, awaited)
}

func (b *outbox) addMessage(o *outcome, m *Message, awaited bool) *outcome {
	if !m.own {
		b.sent++
		b.sentBytes += uint64(len(m.Data))
	}
	o.addMessage(awaited)
	return o
}

func (b *outbox) putInNewPacket(ctx context.Context, m *Message, size int, awaited bool) (*outcome, error) {
	if err := b.takeTurnWhenAdmitted(ctx, m, size); err != nil {
		return nil, rejected(err)
	}
	if size > b.maxPayload {
		defer b.endTurn()
		return b.putFragments(ctx, m, awaited)
	}
	if b.openTakes(m, size) { // the sender before this one opened it
		defer b.endTurn()
		return b.pack(m, awaited), nil
	}
	p, err := b.startPacket(ctx, m.QoS)
	b.endTurn()
	if err != nil {
		return nil, rejected(err)
	}
	p.handler, p.guard, p.outcome, b.open = m.Handler, m.guard, b.outcomes.add(), p
	p.Guard(m.guard)
	o := b.pack(m, awaited)
	switch {
	case b.count > 1: // run comes to this packet after the others
	case m.QoS == core.Unreliable || len(b.status.View.Members) == 1:
		// Nothing would ever be unordered, so each message would get a packet of its own.
		b.wake.Raise()
	case b.backstage.AllOrdered(b.wake):
		return o, b.sendInline(ctx, o)
	}
	return o, nil
}

func (b *outbox) takeTurn(ctx context.Context, own bool) error {
	select {
	case b.turn <- struct{}{}:
		return nil
	default:
	}
	var priority <-chan struct{}
	if own {
		priority = b.priority
	}
	b.mu.Unlock()
	select {
	case b.turn <- struct{}{}:
	case <-priority:
	case <-ctx.Done():
		b.mu.Lock()
		return b.refusal(ctx)
	}
	b.mu.Lock()
	return nil
}

func (b *outbox) endTurn() {
	select {
	case b.priority <- struct{}{}:
	default:
		<-b.turn
	}
}

// startPacket closes the open packet, waits for room, and adds an empty one to the queue.
func (b *outbox) startPacket(ctx context.Context, qos core.QoS) (*packet, error) {
	if b.open != nil {
		b.open = nil
		b.wake.Raise()
	}
	for ctx.Err() != nil || !b.takesPacket() {
		if err := b.refusal(ctx); err != nil {
			return nil, err
		}
		b.waits++
		changed := b.status.Changed
		b.mu.Unlock()
		select {
		case <-b.room:
		case <-changed:
		case <-b.ring.Done():
		case <-ctx.Done():
		}
		b.mu.Lock()
	}
	return b.push(qos), nil
}

func (b *outbox) takesPacket() bool {
	maySend := !b.closed && !b.listener && b.hasQuorum()
	return maySend && b.count < outboxDepth
}

// refusal says why a sender must stop waiting, or is nil.
func (b *outbox) refusal(ctx context.Context) error {
	switch err := b.ring.Err(); {
	case err != nil:
		return err
	case b.closed:
		return errClosed
	case b.listener:
		return core.ErrListener
	}
	return b.explain(ctx.Err())
}

// explain adds to a context's error that there is no quorum, if so.
func (b *outbox) explain(err error) error {
	if err == nil || b.hasQuorum() {
		return err
	}
	s := b.ring.Stats()
	return fmt.Errorf("%w (%d of %d voters seen): %w", core.ErrNoQuorum, s.VotersSeen, s.Voters, err)
}

func (b *outbox) push(qos core.QoS) *packet {
	p := &b.queue[(b.first+b.count)%len(b.queue)]
	b.count++
	p.Reset()
	p.qos, p.handler, p.more, p.outcome = qos, 0, false, nil
	return p
}

// sendInline sends a packet that holds only the caller's message, so the caller's context
// may end it, and the caller, not Flush, hears of a refusal.
func (b *outbox) sendInline(ctx context.Context, o *outcome) error {
	o.inline = true
	err := b.sendFirst(ctx)
	o.inline = false
	if err != nil {
		o.published = 0
	}
	if b.count > 0 || b.closed { // run may be waiting for this send to end
		b.wake.Raise()
	}
	return err
}

// sendFirst hands the oldest packet to the ring, letting go of mu meanwhile.
func (b *outbox) sendFirst(ctx context.Context) error {
	err := b.ring.Send(ctx, b.beginSend())
	b.endSend(true)
	return err
}

// sendDue lets a reader of the network do what run would be woken for. It leaves to run whatever has to wait.
func (b *outbox) sendDue() {
	if !b.mu.TryLock() {
		b.wake.Raise()
		return
	}
	defer b.mu.Unlock()
	if b.firstIsDue() {
		b.endSend(b.packer.TrySend(b.beginSend()))
		if b.closed || b.firstIsDue() {
			b.wake.Raise()
		}
	}
}

// beginSend lets go of mu until endSend.
func (b *outbox) beginSend() core.Packet {
	p := &b.queue[b.first]
	if p == b.open {
		b.open = nil
	}
	out := core.Packet{QoS: p.qos, Handler: p.handler, More: p.more, Payload: p.Bytes()}
	if p.outcome != nil {
		out.Receipt = &p.outcome.receipt
	}
	b.sending = true
	b.mu.Unlock()
	return out
}

func (b *outbox) endSend(sent bool) {
	b.mu.Lock()
	if b.sending = false; !sent {
		return
	}
	b.first, b.count = (b.first+1)%len(b.queue), b.count-1
	if b.count == outboxDepth-1 {
		b.room.Raise()
	}
}

// run sends the queued packets until the ring has stopped and each has its outcome.
func (b *outbox) run() {
	done := b.ring.Done()
	b.mu.Lock()
	defer b.mu.Unlock()
	for done != nil || b.count > 0 {
		if b.firstIsDue() {
			_ = b.sendFirst(context.Background()) // the receipt has the error
			continue
		}
		b.mu.Unlock()
		select {
		case <-b.wake:
		case <-done:
			done = nil
		}
		b.mu.Lock()
		if done == nil {
			b.closed, b.open = true, nil
		}
	}
}

// firstIsDue reports that the oldest packet should go now. One that still takes messages waits for those before it
// to be ordered, and the ring then raises wake.
func (b *outbox) firstIsDue() bool {
	if b.count == 0 || b.sending {
		return false
	}
	stillOpen := b.open == &b.queue[b.first]
	return !stillOpen || b.backstage.AllOrdered(b.wake)
}

// close refuses new messages. Those already queued still go.
func (b *outbox) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed, b.open = true, nil
	close(b.closing)
	b.wake.Raise()
	b.room.Raise()
}

func (b *outbox) addStats(s *Stats) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.outcomes.collect()
	s.Sent, s.SentBytes, s.Fragmented, s.SendWaits, s.Failed = b.sent, b.sentBytes, b.fragmented, b.waits, b.outcomes.failed
}
