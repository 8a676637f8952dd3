package core

import "context"

// signal wakes one goroutine, now or when it next waits. Unlike a closed channel, it can
// be used again without allocating.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() { nudge(s) }

func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// wait returns when the signal is raised or ctx ends. The caller checks which.
func (s signal) wait(ctx context.Context) {
	select {
	case <-s:
	case <-ctx.Done():
	}
}
