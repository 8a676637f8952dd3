// Package flow is a sender's congestion control, after section 3.5 of the thesis.
package flow

import "time"

const (
	MinWindow = 16 << 10
	MaxWindow = 4 << 20 // for all senders together

	firstTimeout = 10 * time.Millisecond
	maxTimeout   = 2 * time.Second
)

// RTT keeps the mean and the mean deviation of a round trip.
type RTT struct{ mean, deviation time.Duration }

func (r *RTT) Sample(rtt time.Duration) {
	if r.mean == 0 {
		r.mean, r.deviation = max(rtt, 1), rtt/2
		return
	}
	miss := rtt - r.mean
	r.mean += miss / 16
	r.deviation += (miss.Abs() - r.deviation) / 8
}

// Longest is how long an answer rarely exceeds. It is 0 before the first sample.
func (r *RTT) Longest() time.Duration { return r.mean + 4*r.deviation }

// Timeout is how long to wait for an answer. It doubles with each retry.
func (r *RTT) Timeout(floor time.Duration, retries int) time.Duration {
	timeout := firstTimeout
	if r.mean != 0 {
		timeout = max(r.Longest(), floor)
	}
	return min(min(timeout, maxTimeout)<<min(retries, 12), maxTimeout)
}

// Window limits the bytes that a sender has sent and not every member holds.
type Window struct {
	size      int // from MinWindow to the last limit given
	threshold int // slow start ends here

	// The packets retired since loss was last judged.
	bytes, segments, lost int
	recovering            int // bytes that were in flight at the last decrease
}

// Sent describes a packet that every member now holds.
type Sent struct {
	Bytes, Segments int
	Lost            int // the most segments that one NACK asked for
}

// NewWindow returns the smallest window, in slow start.
func NewWindow() Window { return Window{size: MinWindow, threshold: MaxWindow} }

// Size is the window in bytes.
func (w *Window) Size() int { return w.size }

// Retire opens the window for a packet that all hold. Loss is judged a window at a time,
// and only a heavy share counts as congestion: some receiver of a multicast nearly always
// misses something, and halving for each would close the window for good. queued says that every
// packet has been late for a while.
func (w *Window) Retire(p Sent, limit int, queued bool) {
	size := p.Bytes
	if w.recovering > 0 && w.size > MinWindow {
		w.recovering -= size
		return
	}
	if queued {
		w.Decrease()
		return
	}
	if w.size < w.threshold {
		w.size += size
	} else {
		w.size += max(1, MinWindow*min(size, w.size)/w.size)
	}
	w.size = min(w.size, limit)
	w.bytes, w.segments, w.lost = w.bytes+size, w.segments+p.Segments, w.lost+p.Lost
	if w.bytes >= w.size/2 {
		if w.lost > 2 && w.lost > w.segments/16 {
			w.Decrease()
		}
		w.bytes, w.segments, w.lost = 0, 0, 0
	}
}

func (w *Window) Decrease() {
	w.recovering = w.size
	w.size = max(w.size/2, MinWindow)
	w.threshold = w.size
}
