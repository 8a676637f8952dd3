package udp

import (
	"sync/atomic"
	"time"
)

// recess leaves the sockets muted while a borrower that was polling is away with its events. It is nearly always back
// within microseconds, and an arrival meanwhile would wake the receiver's goroutine to compete with it.
type recess struct {
	timer *time.Timer // ends it
	armed atomic.Bool

	// The receiver's reading lock guards these.
	began, barredUntil time.Duration
}

const (
	maxRecess = time.Millisecond
	// A borrower that stays away for longRecess may be waiting for the network. Then none is trusted for a while.
	longRecess    = 200 * time.Microsecond
	recessPenalty = 50 * maxRecess
)

func (c *recess) init(end func()) {
	c.timer = time.AfterFunc(time.Hour, end)
	c.timer.Stop()
}

func (c *recess) begin(now time.Duration) (allowed bool) {
	c.began = now
	return now >= c.barredUntil
}

// watch follows the release of the reading lock, so that a timer which found the lock held is set again.
func (c *recess) watch() {
	if !c.armed.Swap(true) {
		c.timer.Reset(maxRecess)
	}
}

func (r *receiver) endRecess() {
	r.recess.armed.Store(false)
	if !r.reading.TryLock() {
		return
	}
	defer r.reading.Unlock()
	if !r.muted || r.stopping.Load() {
		return
	}
	if now := clock(); now-r.recess.began > longRecess {
		r.recess.barredUntil = now + recessPenalty
	}
	r.mute(false)
}
