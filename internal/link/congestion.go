package link

import "time"

const (
	initialWindow = 32
	minWindow     = 2 * ackEvery
	initialRetry  = 20 * time.Millisecond
	// maxQueueing is the delay that counts as a loss. The ring's heartbeats wait in the same queues, and
	// behind a full one a healthy member would look silent.
	maxQueueing = 50 * time.Millisecond
)

// congestion keeps the round trip and a window, in segments, that doubles until the first loss, then grows
// by addition and shrinks by multiplication.
type congestion struct {
	allowed, threshold float64
	reducedAt          uint64 // losses up to this transmission belong to the last reduction
	rtt, deviation     time.Duration
	leastRTT           time.Duration
}

func newCongestion() congestion { return congestion{allowed: initialWindow, threshold: window} }

// measure takes a round trip, and reports whether it shows a long queue.
func (g *congestion) measure(sample time.Duration) (queued bool) {
	sample = max(sample, time.Microsecond)
	if g.rtt == 0 {
		g.rtt, g.deviation, g.leastRTT = sample, sample/2, sample
		return false
	}
	g.leastRTT = min(g.leastRTT, sample)
	g.deviation += ((g.rtt - sample).Abs() - g.deviation) / 4
	g.rtt += (sample - g.rtt) / 8
	return sample > g.leastRTT+maxQueueing
}

func (g *congestion) retryAfter() time.Duration {
	if g.rtt == 0 {
		return initialRetry
	}
	return g.rtt + 4*g.deviation + 2*ackDelay
}

func (g *congestion) grow(delivered int) {
	step := float64(delivered)
	if g.allowed >= g.threshold {
		step /= g.allowed
	}
	g.allowed = min(g.allowed+step, window)
}

func (g *congestion) shrink(lostTx, latestTx uint64) {
	if lostTx > g.reducedAt {
		g.reducedAt = latestTx
		g.allowed = max(g.allowed*0.7, minWindow)
		g.threshold = g.allowed
	}
}
