package udp

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// busyPoll keeps the reader polling for a moment before it sleeps. An answer is often
// microseconds away, and waking an idle core takes longer than that.
//
// Only a process on one thread does this. With more, the runtime's own threads spin after
// each wake-up, and polling beside them was slower.
type busyPoll struct {
	enabled              bool
	woke, until, resumes time.Time
}

const (
	pollFor = 25 * time.Microsecond
	// The runtime polls the program's other sockets only when this goroutine sleeps.
	maxAwake = 300 * time.Microsecond
	// A yield that takes this long went to another busy process. A thread that sleeps then gets the core back sooner.
	slowYield = time.Millisecond
	// Polling then stops for this many times as long, which bounds what such yields cost.
	slowYieldBackoff = 10
)

func (l *busyPoll) wake() {
	if l.enabled {
		l.woke = time.Now()
	}
}

func (l *busyPoll) received() {
	if l.enabled {
		l.until = time.Now().Add(pollFor)
	}
}

// again lets other goroutines and processes run, and reports whether to look once more.
func (l *busyPoll) again() bool {
	if !l.enabled {
		return false
	}
	if now := time.Now(); now.After(l.until) || now.Sub(l.woke) > maxAwake || now.Before(l.resumes) {
		return false
	}
	runtime.Gosched()
	before := time.Now()
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	if after := time.Now(); after.Sub(before) > slowYield {
		l.resumes = after.Add(slowYieldBackoff * after.Sub(before))
	}
	return true
}
