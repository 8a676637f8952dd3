package bridge

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rmp/rmp/bridge/internal/backlog"
	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/messaging"
)

var (
	// ErrClosed means that the bridge or its bus was closed.
	ErrClosed = core.ErrClosed
	// ErrConfig marks a [Config] that is not allowed. The error names the field.
	ErrConfig = core.ErrConfig
)

var errClosed = fmt.Errorf("the bridge is %w", ErrClosed)

const (
	// patience bounds each wait for NATS, and each step of closing.
	patience = 2 * time.Second
	// tick paces what is retried or looked at again.
	tick = 25 * time.Millisecond
)

// Bridge connects one member of a group to NATS. Its methods are safe for concurrent use.
type Bridge struct {
	cfg *settings
	bus *messaging.Bus
	nc  *nats.Conn
	js  jetstream.JetStream

	backlog *backlog.Backlog // empty without JetStream
	marks   marks
	term    atomic.Pointer[term]
	// activeFence is that of the last note in the log, and asked the position of the last request for one.
	activeFence, asked atomic.Uint64
	gapped             wait.Signal
	counters           counters

	life    context.Context
	end     context.CancelCauseFunc
	open    context.Context // ends first, when Close is called
	shut    context.CancelFunc
	serving sync.WaitGroup // ends with open
	done    chan struct{}
	close   func() error
}

// Start runs a bridge until it, the bus or the connection is closed. It returns once the bridge
// is active or standing by; ctx bounds only that. nc must be connected, and should be set to
// reconnect for ever, with nats.MaxReconnects(-1). The caller must Close the bridge, before the
// bus and the connection.
func Start(ctx context.Context, bus *messaging.Bus, nc *nats.Conn, cfg Config) (*Bridge, error) {
	settings, err := newSettings(cfg, bus.Group().GroupName())
	if err != nil {
		return nil, err
	}
	b := &Bridge{
		cfg: settings, bus: bus, nc: nc, backlog: backlog.New(settings.Buffer),
		gapped: wait.NewSignal(), done: make(chan struct{}),
	}
	b.close = sync.OnceValue(b.stop)
	if err := b.start(ctx); err != nil {
		return nil, fmt.Errorf("start a bridge: %w", err)
	}
	return b, nil
}

func (b *Bridge) start(ctx context.Context) error {
	self := b.bus.Group().Self().ID
	if lock := b.lockStatus(); lock.Holder == self || slices.Contains(lock.Waiters, self) {
		return badConfig("Lock", fmt.Errorf("this member already uses lock %d", b.cfg.Lock))
	}
	if err := b.prepareNATS(ctx); err != nil {
		return err
	}
	sub, err := b.subscribe()
	if err != nil {
		return err
	}
	b.life, b.end = context.WithCancelCause(context.Background())
	b.open, b.shut = context.WithCancel(b.life)
	go b.run(sub)
	err = b.startServices(ctx)
	if err == nil {
		err = b.startRequests()
	}
	if err == nil {
		err = b.awaitRole(ctx)
	}
	if err != nil {
		_ = b.Close() // err says more
	}
	return err
}

func (b *Bridge) run(sub *messaging.Subscription) {
	defer close(b.done)
	var running sync.WaitGroup
	running.Go(func() { b.end(b.follow(sub)) })
	running.Go(b.watchConnection)
	running.Go(b.askAfterGaps)
	b.campaign()
	b.serving.Wait()
	b.end(errClosed)
	running.Wait()
}

func (b *Bridge) watchConnection() {
	closed := b.nc.StatusChanged(nats.CLOSED)
	defer b.nc.RemoveStatusListener(closed)
	if !b.nc.IsClosed() {
		select {
		case <-closed:
		case <-b.life.Done():
		}
	}
	b.end(errors.Join(nats.ErrConnectionClosed, b.nc.LastError()))
}

// Close finishes what is under way, for a few seconds at most, and hands over to a standby.
// It leaves the bus and the connection open. An error means that NATS could not be reached, and
// may lack the last messages; the bridge is closed all the same. Later calls return the same.
func (b *Bridge) Close() error { return b.close() }

func (b *Bridge) stop() error {
	b.shut()
	<-b.done
	if err := b.flush(context.Background()); err != nil {
		return fmt.Errorf("close the bridge: NATS may lack its last messages: %w", err)
	}
	return nil
}

// Done is closed once the bridge has stopped.
func (b *Bridge) Done() <-chan struct{} { return b.done }

// Err says why Done is closed, and is nil before that.
func (b *Bridge) Err() error {
	select {
	case <-b.done:
		return context.Cause(b.life)
	default:
		return nil
	}
}

// flush waits until the server has all that was written.
func (b *Bridge) flush(ctx context.Context) error {
	if !b.nc.IsConnected() {
		return nats.ErrDisconnected
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return b.nc.FlushWithContext(ctx)
}

// until looks at a condition every tick, and reports whether it held before ctx ended.
func until(ctx context.Context, holds func() bool) bool {
	for !holds() {
		if wait.Pause(ctx, tick) != nil {
			return false
		}
	}
	return true
}

// persist runs a job again each time that it fails, until ctx ends. The job's context also
// ends when the connection drops, so that it does not wait for answers that will never come.
func (b *Bridge) persist(ctx context.Context, what string, job func(context.Context) error) {
	for delay := tick; until(ctx, b.nc.IsConnected); delay = min(2*delay, time.Second) {
		began := time.Now()
		err := b.whileConnected(ctx, job)
		if ctx.Err() != nil {
			return
		}
		b.warn(&b.counters.retryLog, "cannot "+what+"; trying again", "error", err)
		if time.Since(began) > time.Second {
			delay = tick
		}
		if wait.Pause(ctx, delay) != nil {
			return
		}
	}
}

func (b *Bridge) whileConnected(ctx context.Context, job func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	dropped := b.nc.StatusChanged(nats.RECONNECTING, nats.DISCONNECTED)
	defer b.nc.RemoveStatusListener(dropped)
	go func() {
		select {
		case <-dropped:
			cancel(nats.ErrDisconnected)
		case <-ctx.Done():
		}
	}()
	err := job(ctx)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}
