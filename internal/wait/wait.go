// Package wait has the two ways in which the layers' goroutines wait: for a signal, and for a time.
package wait

import (
	"context"
	"time"
)

// Signal wakes one goroutine, now or when it next waits. Unlike a closed channel, it can be used again without
// allocating.
type Signal chan struct{}

func NewSignal() Signal { return make(Signal, 1) }

func (s Signal) Raise() { Nudge(s) }

// Wait returns when the signal is raised or ctx ends. The caller checks which.
func (s Signal) Wait(ctx context.Context) {
	done := ctx.Done()
	if done == nil {
		<-s // cheaper than a select
		return
	}
	select {
	case <-s:
	case <-done:
	}
}

// Nudge raises any channel with a buffer of one.
func Nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Pause waits for d, unless ctx ends. It returns ctx's cause, if it has one by then.
func Pause(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}
