package udp

import (
	"runtime"
	"runtime/metrics"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// busyPoll keeps the reader polling for a moment before it sleeps, but only in a quick exchange of small packets.
// There, waking an idle core takes longer than the wait.
type busyPoll struct {
	bulk atomic.Bool // some has been sent or received since the last wait

	credit        int
	waiting       bool
	polled        bool          // during this wait
	began         time.Duration // this wait
	woke, resumes time.Duration
	checkAt       time.Duration
	runnable      [1]metrics.Sample
}

const (
	pollFor = 100 * time.Microsecond
	// shortSleep allows for the time that waking takes, here and at the other end.
	shortSleep = 2 * pollFor
	// A wait of longSleep is a gap in the traffic, and not a hiccup of the host.
	longSleep = 5 * pollFor
	// A short wait earns one credit and a longer one costs several, which bounds the share of polls that are in vain.
	missCost     = 4
	creditToPoll = 16
	maxCredit    = 4 * creditToPoll
	// A train of bulkBytes is better left to gather others behind it.
	bulkBytes = 16 << 10

	// The runtime may poll the program's other sockets only when this goroutine sleeps.
	maxAwake = time.Millisecond
	// checkEvery paces the looks at the runtime's queues, which take its lock.
	checkEvery = 10 * time.Microsecond
	// A yield that takes this long went to another busy process. A thread that sleeps then gets the core back sooner.
	slowYield = time.Millisecond
	// Polling then stops for this many times as long, which bounds what such yields cost.
	slowYieldBackoff = 10
)

var started = time.Now()

func clock() time.Duration { return time.Since(started) }

// noteTrain may be called by any goroutine.
func (l *busyPoll) noteTrain(bytes []byte) {
	if len(bytes) >= bulkBytes {
		l.bulk.Store(true)
	}
}

func (l *busyPoll) endWait(now time.Duration) {
	switch waited := now - l.began; {
	case !l.waiting:
	case waited < pollFor || waited < shortSleep && !l.polled:
		l.credit = min(l.credit+1, maxCredit)
	case waited < longSleep:
		l.credit = max(l.credit-missCost, 0)
	default:
		l.credit = max(l.credit-creditToPoll, 0)
	}
	l.waiting = false
}

// again follows a look that found nothing more, and reports whether another is better than sleep.
func (l *busyPoll) again(now time.Duration) bool {
	if !l.waiting {
		l.waiting, l.polled, l.began, l.checkAt = true, false, now, now
		if l.bulk.Swap(false) {
			l.credit = 0
		}
	}
	again := l.credit >= creditToPoll && now-l.began < pollFor && now-l.woke < maxAwake && now >= l.resumes
	l.polled = l.polled || again
	return again
}

// yield lets other goroutines and processes run.
func (l *busyPoll) yield(now time.Duration) {
	if now >= l.checkAt {
		if l.checkAt = now + checkEvery; l.othersRunnable() {
			runtime.Gosched()
			now = clock()
		}
	}
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	if after := clock(); after-now > slowYield {
		l.resumes = after + slowYieldBackoff*(after-now)
	}
}

// othersRunnable saves a Gosched, which wakes a thread even if there is nothing for it to run.
func (l *busyPoll) othersRunnable() bool {
	l.runnable[0].Name = "/sched/goroutines/runnable:goroutines"
	metrics.Read(l.runnable[:])
	count := l.runnable[0].Value
	return count.Kind() != metrics.KindUint64 || count.Uint64() > 0
}
