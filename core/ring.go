package core

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/core/internal/wire"
	"github.com/rmp/rmp/internal/wait"
)

// Ring is one process's part in one group. Its methods are safe for concurrent use.
type Ring struct {
	cfg        *settings
	port       *Port
	id         atomic.Uint64 // the MemberID, which a founding that is given up replaces
	maxPayload int
	started    time.Time // for its monotonic reading

	joined   chan struct{} // closed at the first view
	done     chan struct{} // closed when the ring stops
	released chan struct{} // closed when its sockets and its Dir are too

	releaseErr error // set before released is closed

	// mu guards the engine, which runs on whichever goroutine has something for it: a
	// reader of the network, a sender, the receiver or the timer.
	mu       sync.Mutex
	engine   *engine.Engine
	alarm    alarm
	inbox    inbox
	outbox   outbox
	egress   egress
	status   statusKeeper
	screen   screen
	storage  storage
	meters   meters
	isJoined bool
	leaving  bool
	err      error
}

// Open starts looking for a group, to join it or found it, and returns without waiting:
// see [Ring.Ready]. The caller must Leave or Close the ring.
func Open(cfg Config) (*Ring, error) {
	s, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	if s.Name == "" {
		return nil, badField("Name", "a member needs a name")
	}
	r := &Ring{cfg: s, joined: make(chan struct{}), done: make(chan struct{}), released: make(chan struct{})}
	if r.port, err = openPort(s, r); err != nil {
		return nil, err
	}
	r.started = time.Now()
	r.engine = engine.New(r.engineConfig(), 0)
	if s.Dir != "" {
		if err := r.openDir(); err != nil {
			r.port.shut()
			return nil, err
		}
	}
	r.engine.SetPeers(processIDs(s.peers))
	r.maxPayload = r.engine.MaxPayload()
	r.inbox.ready, r.outbox.room = wait.NewSignal(), wait.NewSignal()
	r.status.init(s.TTL)
	r.port.start()

	r.mu.Lock()
	defer r.mu.Unlock()
	r.turn()
	return r, nil
}

func (r *Ring) engineConfig() engine.Config {
	var seed [8]byte
	rand.Read(seed[:]) // never fails
	s := r.cfg
	return engine.Config{
		Name:        s.Group,
		Addr:        wire.ProcessIDOf(r.port.Addr()),
		Multicast:   wire.ProcessIDOf(s.multicast),
		TTL:         uint8(s.TTL),
		Profile:     wire.Profile{Name: s.Name, Meta: s.Meta, MinSize: s.minSize, Multicast: r.port.Multicast()},
		Seed:        binary.LittleEndian.Uint64(seed[:]),
		Founders:    s.Founders,
		Durable:     s.Dir != "",
		Listener:    s.Listen,
		NonVoter:    s.NonVoter,
		Loading:     s.layers.Loading,
		Screen:      s.Admit != nil,
		Datagram:    s.Datagram - r.port.sealer.Overhead(),
		Sealing:     r.port.sealer.Overhead(),
		LeaveBehind: s.LeaveBehind,
		Rotate:      s.rotate,
		Buffer:      r.port.bound.Load().Info().ReceiveBuffer,
		Backlog:     s.Backlog,
		FailTimeout: s.FailTimeout,
		SlowTimeout: s.SlowTimeout,
	}
}

// Self describes this process as the others see it. Its ID is final once the ring is ready.
func (r *Ring) Self() Member {
	return Member{ID: MemberID(r.id.Load()), Name: r.cfg.Name, Addr: r.port.Addr(), Meta: r.cfg.Meta}
}

// Founders is 0 for an open group, and more for a quorum group. Until the group is found,
// it is Config.Founders.
func (r *Ring) Founders() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.engine.Snapshot().Founders
}

// GroupName is Config.Group.
func (r *Ring) GroupName() string { return r.cfg.Group }

// Port sends and receives this member's datagrams outside the log.
func (r *Ring) Port() *Port { return r.port }

// SetKeys replaces Config.Key and Config.AcceptKeys. See [Port.SetKeys].
func (r *Ring) SetKeys(key Key, accept ...Key) error { return r.port.SetKeys(key, accept...) }

// Done is closed when the ring stops.
func (r *Ring) Done() <-chan struct{} { return r.done }

// Err is nil while the ring runs. Then it matches [ErrClosed], [ErrEvicted], [ErrRefused]
// or [ErrDisk].
func (r *Ring) Err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err
}

// Leave waits until the packets already sent are accepted and the others have agreed on a
// view without this member, then frees the ring. Its locks are lost at once. Receive still
// returns the events that were waiting.
//
// Without a quorum, or if ctx ends first, the ring stops anyway and the others see a
// failure. With a context that has already ended, it is as sudden as a crash. The error
// matches [ErrOutcomeUnknown] if some packets had yet to be accepted.
func (r *Ring) Leave(ctx context.Context) error {
	if ctx == nil {
		return errNilContext
	}
	r.mu.Lock()
	running := r.err == nil
	if running && !r.leaving && ctx.Err() == nil {
		r.leaving = true
		r.engine.Leave(r.now())
		r.turn()
	}
	r.mu.Unlock()
	select {
	case <-r.done:
	case <-ctx.Done():
	}
	var err error
	r.mu.Lock()
	if r.err == nil {
		err = fmt.Errorf("stopped before the group agreed to the leave: %w", ctx.Err())
		r.stop(errClosed)
	}
	if running && (r.outbox.unsure || r.outbox.accepted < r.outbox.sent) {
		err = unknown(errors.Join(errors.New("left before all that was sent was accepted"), err))
	}
	r.mu.Unlock()
	<-r.released
	return errors.Join(err, r.releaseErr)
}

// Close drops the events that were not yet received, and leaves. It gives the group four
// times Config.FailTimeout to agree. Closing again does nothing.
func (r *Ring) Close() error {
	r.mu.Lock()
	r.inbox.discard = true
	r.discardEvents()
	r.turn()
	r.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), 4*r.cfg.FailTimeout)
	defer cancel()
	return r.Leave(ctx)
}

// stop ends the ring for good, and wakes everyone who waits on it.
func (r *Ring) stop(cause error) {
	if errors.Is(cause, engine.ErrLeft) {
		cause = errClosed
	} else if !errors.Is(cause, ErrClosed) {
		r.port.log.warn("stopped", "error", cause)
	}
	r.err = cause
	r.alarm.stop()
	close(r.done)
	r.followStatus()
	r.outbox.abandon(unknown(cause))
	r.wakeSender()
	r.wakePackers()
	r.inbox.ready.Raise()
	// This may be a reader's goroutine, which closing the sockets waits for.
	go func() {
		r.egress.flushing.Wait()
		r.port.shut()
		r.releaseErr = r.closeDir()
		close(r.released)
	}()
}
