package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/internal/wait"
)

// Packet is what a member sends.
type Packet struct {
	QoS QoS
	// Handler addresses the packet to whoever holds that handler, from 1 to 6, when the
	// packet is ordered. It needs MajorityResilient or above. Zero addresses everyone.
	Handler int
	// More says that this member's next packet continues the same message. Nobody joins
	// between the two, so send the next one soon.
	More bool
	// Payload is at most MaxPayload bytes. Send copies it.
	Payload []byte
	// Receipt, if set, gets the outcome, even if Send fails. The outcome of a message's last
	// packet is that of the whole message.
	Receipt *Receipt
}

// outbox follows what was sent until its outcome is known.
type outbox struct {
	promises fifo[promise]
	// The engine's numbers for the last reliable packet, and for the last thing accepted.
	sent, accepted uint64

	midway bool // the last packet had More set
	unsure bool // packets were given up during the leave
	broken bool // earlier packets of the message under way may have been lost

	blocked int // goroutines that wait for room
	room    wait.Signal
	packers []chan<- struct{} // who wait until all is ordered
	inline  inlinePacker
}

// inlinePacker is the one packer whose work a reader of the network does itself.
type inlinePacker struct {
	wake chan<- struct{}
	pack func()
}

// promise is an outcome owed to a Receipt once the engine accepts a number.
type promise struct {
	number uint64
	claim  claim
	err    error
}

// MaxPayload is the most that one packet carries. It stays the same while the ring runs.
func (r *Ring) MaxPayload() int { return r.maxPayload }

// Send queues a packet for every member, this one included. It blocks only while the queue
// is full or this member has no quorum. Any error matches [ErrRejected].
func (r *Ring) Send(ctx context.Context, p Packet) error {
	claim := p.Receipt.begin()
	err := r.checkPacket(&p)
	if err == nil {
		err = r.send(ctx, &p, claim)
	}
	if err != nil {
		err = rejected(err)
		claim.settle(err)
	}
	return err
}

func (r *Ring) checkPacket(p *Packet) error {
	switch {
	case len(p.Payload) > r.maxPayload:
		return fmt.Errorf("%w: %d bytes, and a packet's limit is %d", ErrTooLarge, len(p.Payload), r.maxPayload)
	case !p.QoS.Valid():
		return invalidf("%d is not a QoS; KResilient takes 1 to %d", uint8(p.QoS), maxK)
	case p.Handler < 0 || p.Handler > Handlers:
		return invalidf("handler %d is not from 1 to %d", p.Handler, Handlers)
	case p.Handler != 0 && !p.QoS.AtLeast(MajorityResilient):
		return invalidf("a packet for a handler needs %v QoS or above, not %v", MajorityResilient, p.QoS)
	}
	return nil
}

func (r *Ring) send(ctx context.Context, p *Packet, claim claim) error {
	if ctx == nil {
		return errNilContext
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.awaitRoom(ctx, p.QoS == Unreliable); err != nil {
		return err
	}
	r.submit(p, claim)
	return nil
}

func (r *Ring) trySend(p *Packet) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err != nil || r.leaving || r.cfg.Listen || !r.hasRoomFor(p.QoS == Unreliable) || r.checkPacket(p) != nil {
		return false
	}
	r.submit(p, p.Receipt.begin())
	return true
}

func (r *Ring) submit(p *Packet, claim claim) {
	o, now := &r.outbox, r.now()
	number := r.engine.Send(now, engine.Message{QoS: p.QoS.code(), Handler: uint8(p.Handler), More: p.More, Payload: p.Payload})
	o.sent = max(o.sent, number)
	r.meters.sent(number, now)
	switch {
	case p.QoS == Unreliable:
		claim.settle(nil)
	case o.broken:
		claim.settle(errInterrupted)
		o.midway, o.broken = p.More, p.More
	default:
		o.promise(number, claim)
		o.midway = p.More
	}
	r.turn()
}

var errNoRoom = errors.New("the ring cannot take a packet now")

func (r *Ring) hasRoom() bool { return r.status.Quorum && r.engine.CanSend() }

// No window paces an unreliable packet, so it also waits for the socket: otherwise a reader of the network that is
// sending could be kept at it for good.
func (r *Ring) hasRoomFor(unpaced bool) bool { return r.hasRoom() && (!unpaced || !r.egress.busy) }

// awaitRoom blocks until the engine can take a packet or a request.
func (r *Ring) awaitRoom(ctx context.Context, unpaced bool) error {
	if r.cfg.Listen {
		return ErrListener
	}
	for {
		if err := r.refusal(ctx); err != nil {
			r.wakeSender() // this goroutine may have taken the signal
			return err
		}
		if r.hasRoomFor(unpaced) {
			return nil
		}
		if ctx == backstage.NoWait {
			return errNoRoom
		}
		r.outbox.blocked++
		r.await(ctx, r.outbox.room)
		r.outbox.blocked--
	}
}

func (r *Ring) refusal(ctx context.Context) error {
	if r.err != nil || r.leaving {
		return cmp.Or(r.err, errClosed)
	}
	err := ctx.Err()
	if err != nil && !r.status.Quorum {
		return fmt.Errorf("%w: %w", r.noQuorum(), err)
	}
	return err
}

// wakeSender wakes one blocked sender. Its own turn of the engine wakes the next.
func (r *Ring) wakeSender() {
	if r.outbox.blocked > 0 && (r.err != nil || r.leaving || r.hasRoom()) {
		r.outbox.room.Raise()
	}
}

// allOrderedOrWake is backstage.Ring.AllOrdered.
func (r *Ring) allOrderedOrWake(wake chan<- struct{}) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.allOrderedOrNote(wake)
}

func (r *Ring) allOrderedOrNote(wake chan<- struct{}) bool {
	if r.allOrdered() {
		return true
	}
	if o := &r.outbox; wake != nil && !slices.Contains(o.packers, wake) {
		o.packers = append(o.packers, wake)
	}
	return false
}

// allOrdered is also true when nothing more will be, so that a packer goes on to fail in Send.
func (r *Ring) allOrdered() bool { return r.err != nil || r.engine.AllOrdered() }

func (r *Ring) wakePackers() {
	if o := &r.outbox; len(o.packers) > 0 && r.allOrdered() {
		for _, wake := range o.packers {
			wait.Nudge(wake)
		}
		o.packers = o.packers[:0]
	}
}

func (o *outbox) forgetPacker(wake chan<- struct{}) (wasWaiting bool) {
	i := slices.Index(o.packers, wake)
	if i >= 0 {
		o.packers = slices.Delete(o.packers, i, i+1)
	}
	return i >= 0
}

func (o *outbox) promise(number uint64, claim claim) {
	if claim.receipt != nil {
		o.promises.push(promise{number: number, claim: claim})
	}
}

// foretell sets the outcome that a packet will have once it is accepted.
func (o *outbox) foretell(number uint64, err error) {
	promises := o.promises.all()
	if i, ok := slices.BinarySearchFunc(promises, number, func(p promise, n uint64) int { return cmp.Compare(p.number, n) }); ok {
		promises[i].err = err
	}
}

func (o *outbox) accept(through uint64) {
	o.accepted = through
	for o.promises.len() > 0 && o.promises.front().number <= through {
		p := o.promises.pop()
		p.claim.settle(p.err)
	}
}

func (o *outbox) abandon(err error) {
	for o.promises.len() > 0 {
		o.promises.pop().claim.settle(err)
	}
}
