package core

import (
	"context"
	"net/netip"
	"time"

	"github.com/rmp/rmp/core/internal/wire"
	"github.com/rmp/rmp/internal/wait"
)

// now is the engine's clock. Read under mu, it never goes back.
func (r *Ring) now() time.Duration { return time.Since(r.started) }

// turn lets the engine act on its inputs, and carries out what it decides. The caller
// holds mu, which turn lets go of while it sends.
func (r *Ring) turn() {
	if r.err != nil {
		return
	}
	now := r.now()
	out := r.engine.Advance(now)
	flush := r.egress.queue(out.Trains, r.engine.SwapBuffer)
	for _, n := range out.Notices {
		r.port.log.add(n)
	}
	if out.PathsChanged {
		narrow := r.engine.NarrowPaths()
		r.port.parts.narrow.Store(&narrow)
	}
	r.screenCandidates(out.Candidates)
	r.store(now)

	// Waking comes before sending, so that the application runs during the system call.
	r.followStatus()
	r.deliver(out.Events)
	if !r.isJoined && len(out.Events) > 0 {
		r.isJoined = true
		close(r.joined)
	}
	if out.Interrupted {
		r.outbox.abandon(errInterrupted)
		r.outbox.broken = r.outbox.midway
		r.outbox.unsure = r.leaving && r.outbox.accepted < r.outbox.sent
	}
	r.outbox.accept(out.Accepted)
	r.meters.observe(&out, now)
	if err := r.engine.Err(); err != nil {
		r.stop(err)
	} else {
		if !r.status.Quorum {
			r.outbox.abandon(errCutOff)
		}
		r.wakeSender()
		r.wakePackers()
		r.setAlarm(now, out.Deadline)
	}
	if flush {
		r.flush()
	}
}

// await lets go of mu until s is raised or ctx ends.
func (r *Ring) await(ctx context.Context, s wait.Signal) {
	r.mu.Unlock()
	s.Wait(ctx)
	r.mu.Lock()
}

// alarm is the ring's one timer.
type alarm struct {
	timer *time.Timer
	set   bool
	at    time.Duration
}

// setAlarm only ever moves the timer earlier. A turn that comes too soon costs less than
// moving it for every packet.
func (r *Ring) setAlarm(now, deadline time.Duration) {
	a := &r.alarm
	switch {
	case a.set && a.at <= deadline:
		return
	case a.timer == nil:
		a.timer = time.AfterFunc(deadline-now, r.wake)
	default:
		a.timer.Reset(deadline - now)
	}
	a.set, a.at = true, deadline
}

func (a *alarm) stop() {
	if a.timer != nil {
		a.timer.Stop()
	}
}

func (r *Ring) wake() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.alarm.set = false
	r.turn()
}

// arrival is one datagram for the engine, unsealed.
type arrival struct {
	from  wire.ProcessID
	bytes []byte
}

func (r *Ring) received(arrivals []arrival, multicast, borrowed bool) {
	if pack := r.feedEngine(arrivals, multicast, borrowed); pack != nil {
		pack()
	}
}

// feedEngine returns the inline packer's work, if that is due.
func (r *Ring) feedEngine(arrivals []arrival, multicast, borrowed bool) (pack func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err != nil {
		return nil
	}
	now := r.now()
	for i := range arrivals {
		r.engine.Receive(now, arrivals[i].from, arrivals[i].bytes, multicast)
	}
	if borrowed {
		r.inbox.waiting = false // until the borrower has polled
	}
	o := &r.outbox
	waiting := o.forgetPacker(o.inline.wake) // so that the turn does not wake it
	if r.turn(); waiting && r.allOrderedOrNote(o.inline.wake) {
		return o.inline.pack
	}
	return nil
}

func (r *Ring) refused(addr netip.AddrPort) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err == nil {
		r.engine.Refused(r.now(), wire.ProcessIDOf(addr))
		r.turn()
	}
}

func (r *Ring) setPeers(peers []netip.AddrPort) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.engine.SetPeers(processIDs(peers))
	r.turn()
}

func processIDs(addrs []netip.AddrPort) []wire.ProcessID {
	ids := make([]wire.ProcessID, len(addrs))
	for i, addr := range addrs {
		ids[i] = wire.ProcessIDOf(addr)
	}
	return ids
}
