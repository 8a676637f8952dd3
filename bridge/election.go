package bridge

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/wait"
)

func (b *Bridge) lockStatus() core.LockStatus { return b.bus.Group().Status().Lock(b.cfg.Lock) }

func (b *Bridge) hasStandby() bool { return len(b.lockStatus().Waiters) > 0 }

// caughtUp reports whether this bridge could take over and lose nothing.
func (b *Bridge) caughtUp() bool { return !b.cfg.JetStream || b.backlog.State().Whole }

// campaign waits for the lock and serves a term, again and again until the bridge closes.
func (b *Bridge) campaign() {
	for b.awaitFitness() {
		lock, err := b.bus.Group().Lock(b.open, b.cfg.Lock)
		if err == nil {
			b.serve(lock)
		}
		if wait.Pause(b.open, tick) != nil {
			return
		}
	}
}

// awaitFitness keeps a bridge that lacks messages out of the line while another may have them.
// Once the lock has had a holder, a short vacancy may only be that holder on its way back.
func (b *Bridge) awaitFitness() bool {
	var lastHeld time.Time
	return until(b.open, func() bool {
		if lock := b.lockStatus(); lock.Holder != 0 || len(lock.Waiters) > 0 {
			lastHeld = time.Now()
		}
		return b.caughtUp() || time.Since(lastHeld) > patience/2
	})
}

// awaitRole returns once this bridge is active or in line, or has had time to get in line.
func (b *Bridge) awaitRole(ctx context.Context) error {
	self, began := b.bus.Group().Self().ID, time.Now()
	settled := until(ctx, func() bool {
		lock := b.lockStatus()
		standby := lock.Holder != 0 && lock.Holder != self && (slices.Contains(lock.Waiters, self) || time.Since(began) > patience)
		return standby || b.Stats().Active || b.life.Err() != nil
	})
	if !settled {
		return fmt.Errorf("wait for lock %d: %w", b.cfg.Lock, ctx.Err())
	}
	if err := context.Cause(b.life); err != nil {
		return err
	}
	return b.flush(ctx)
}
