package member

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/rmp/rmp/bench/internal/order"
)

// A message begins with these fields. The rest is padding.
const (
	kindAt   = 0
	senderAt = 1
	phaseAt  = 2
	numberAt = 8  // for kindEnd, how many were sent
	timeAt   = 16 // all hosts share a clock
)

const (
	kindPlain = iota
	kindTimed // its sender notes how long it took to come back
	kindTick  // receivers note the pause before it
	kindEnd   // its sender's last
)

// phase is the receiving side of one load. Until done is closed, its plain fields belong to
// the goroutine that delivers.
type phase struct {
	id, self uint8
	size     int
	lossy    bool

	log      order.Log
	unended  map[uint8]bool
	expected uint64
	micros   []float64
	lastTick time.Time
	pause    time.Duration
	finished time.Time

	ticksEnd atomic.Int64
	returned chan struct{}
	done     chan struct{}
}

func newPhase(id uint8, spec Spec, c Command) *phase {
	p := &phase{
		id: id, self: uint8(spec.Index), size: spec.Size, lossy: c.Lossy,
		unended: map[uint8]bool{}, returned: make(chan struct{}, 1), done: make(chan struct{}),
	}
	for _, sender := range c.Senders {
		p.unended[uint8(sender)] = true
	}
	return p
}

func (p *phase) receive(message []byte) {
	if len(message) != p.size {
		Fail(fmt.Errorf("got a message of %d bytes, not %d", len(message), p.size))
	}
	if message[phaseAt] != p.id || !p.finished.IsZero() {
		return
	}
	kind, sender, number := message[kindAt], message[senderAt], binary.LittleEndian.Uint64(message[numberAt:])
	if kind != kindEnd {
		p.log.Add(sender, number)
	} else if p.unended[sender] {
		delete(p.unended, sender)
		p.expected += number
	}
	switch {
	case kind == kindTimed && sender == p.self:
		p.micros = append(p.micros, micros(time.Since(sentAt(message))))
		select {
		case p.returned <- struct{}{}:
		default:
		}
	case kind == kindTick:
		p.receiveTick(sentAt(message))
	case len(p.unended) == 0 && (p.lossy || p.log.Count >= p.expected):
		p.finish()
	}
}

func (p *phase) receiveTick(sent time.Time) {
	now := time.Now()
	if !p.lastTick.IsZero() {
		p.pause = max(p.pause, now.Sub(p.lastTick))
	}
	p.lastTick = now
	// In one order, every survivor stops at the same tick, so their digests must agree.
	if end := p.ticksEnd.Load(); end != 0 && sent.UnixNano() > end {
		p.finish()
	}
}

func (p *phase) finish() {
	p.finished = time.Now()
	close(p.done)
}

func (p *phase) outlast(end time.Time) (Result, error) {
	p.ticksEnd.Store(end.UnixNano())
	return p.wait()
}

func (p *phase) wait() (Result, error) {
	select {
	case <-p.done:
	case <-time.After(Patience):
		return Result{}, errors.New("delivery stopped short")
	}
	r := Result{Digest: p.log.Digest, Finished: p.finished, Pause: p.pause}
	r.setLatency(p.micros)
	return r, nil
}

func sentAt(message []byte) time.Time {
	return time.Unix(0, int64(binary.LittleEndian.Uint64(message[timeAt:])))
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
