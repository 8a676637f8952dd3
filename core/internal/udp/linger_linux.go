package udp

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// linger keeps the reader looking for a moment before it sleeps. An answer is often
// microseconds away, and waking an idle core takes longer than that.
//
// Only a process on one thread lingers. With more, the runtime's own threads spin after
// each wake-up, and lingering beside them was slower.
type linger struct {
	enabled              bool
	woke, until, resumes time.Time
}

const (
	lingerFor = 25 * time.Microsecond
	// The runtime polls the program's other sockets only when this goroutine sleeps.
	maxAwake = 300 * time.Microsecond
	// A yield that takes this long went to a busy neighbour. Beside one, a sleeper runs sooner.
	slowYield = time.Millisecond
	// Lingering then rests this many times as long, which bounds what such yields cost.
	crowdedRest = 10
)

func (l *linger) wake() {
	if l.enabled {
		l.woke = time.Now()
	}
}

func (l *linger) received() {
	if l.enabled {
		l.until = time.Now().Add(lingerFor)
	}
}

// again lets other goroutines and processes run, and reports whether to look once more.
func (l *linger) again() bool {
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
		l.resumes = after.Add(crowdedRest * after.Sub(before))
	}
	return true
}
