package bridge

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"
)

// Stats is what an operator would watch of a bridge. Counters begin at Start and only rise.
// Its JSON is the data in the bridge's answer to `nats micro stats`.
type Stats struct {
	// Active says that this bridge is the one that forwards messages.
	Active bool `json:"active"`
	// In counts messages passed to the group, and Out those passed to NATS.
	In  uint64 `json:"in"`
	Out uint64 `json:"out"`
	// Requests counts calls, and requests to the store or for objects, and Failed those that got an error.
	Requests uint64 `json:"requests"`
	Failed   uint64 `json:"failed"`
	// Refused counts messages and objects that were too large, badly named or not allowed.
	Refused uint64 `json:"refused"`
	// Looped counts messages that came back to the group that they had left, and were stopped.
	Looped uint64 `json:"looped"`
	// Dropped counts messages that did not fit a buffer. One that a standby drops is lost only
	// if the active bridge fails to forward it.
	Dropped uint64 `json:"dropped"`
	// Buffered is the bytes of the group's messages that JetStream is not yet known to have.
	Buffered int `json:"buffered"`
	// Retries counts the times that reading from or writing to JetStream failed, and was tried again.
	Retries uint64 `json:"retries"`
	// Takeovers counts the times that this bridge became the active one.
	Takeovers uint64 `json:"takeovers"`
}

type counters struct {
	// Each of these two rises with every message, on a goroutine of its own, so they must not share a cache line.
	_   cpu.CacheLinePad
	in  atomic.Uint64
	_   cpu.CacheLinePad
	out atomic.Uint64
	_   cpu.CacheLinePad

	requests, failed, refused, looped, dropped, retries, takeovers atomic.Uint64

	refusalLog, dropLog, retryLog throttle
}

// Stats describes the bridge now.
func (b *Bridge) Stats() Stats {
	c, waiting, t := &b.counters, b.pending.State(), b.term.Load()
	return Stats{
		Active: t != nil && t.active(),
		In:     c.in.Load(), Out: c.out.Load(), Requests: c.requests.Load(), Failed: c.failed.Load(),
		Refused: c.refused.Load(), Looped: c.looped.Load(), Dropped: c.dropped.Load() + waiting.Dropped,
		Buffered: waiting.Bytes, Retries: c.retries.Load(), Takeovers: c.takeovers.Load(),
	}
}

// throttle keeps one kind of warning to a line a second.
type throttle struct{ last atomic.Pointer[time.Time] }

func (b *Bridge) warn(t *throttle, text string, args ...any) {
	if last := t.last.Load(); last == nil || time.Since(*last) >= time.Second {
		t.last.Store(new(time.Now()))
		b.cfg.Logger.Warn(text, args...)
	}
}

func (b *Bridge) refuse(subject string, cause error) {
	b.warn(&b.counters.refusalLog, "refused to forward", "subject", subject, "error", cause, "total", b.counters.refused.Add(1))
}

func (b *Bridge) drop(count int, cause error) {
	b.warn(&b.counters.dropLog, "dropped messages", "error", cause, "total", b.counters.dropped.Add(uint64(count)))
}

func (b *Bridge) reportRetry(what string, cause error) {
	b.counters.retries.Add(1)
	b.warn(&b.counters.retryLog, "cannot "+what+"; trying again", "error", cause)
}
