package link

import "time"

const (
	// ackDelay is how long an acknowledgment waits for a message to ride on; ackEvery segments end the wait.
	ackDelay = 2 * time.Millisecond
	ackEvery = 4
	// minProbes must go unanswered before a peer is given up, so that this process's own pause never does it.
	minProbes = 5
	// A quiet connection is pinged ever more rarely, up to this interval, so that idle clients cost little.
	maxPingInterval = 4 * time.Second
	// starvedRetry is how often a receiver that found no room for a large message looks again.
	starvedRetry = 10 * time.Millisecond
)

// clock is a connection's one timer, and the times that set it.
type clock struct {
	timer      *time.Timer
	firesAt    time.Time // zero while the timer is not set
	ackAt      time.Time
	heardAt    time.Time
	activeAt   time.Time // of the last data, either way
	probedAt   time.Time // of the last probe or progress
	doubtedAt  time.Time // of the first unanswered probe
	unanswered int
	backoff    int
}

// arm brings the timer forward if need be. It never puts it back: a needless tick costs less than a reset
// for every message.
func (c *Conn) arm() {
	if c.err != nil {
		return
	}
	at := c.probeAt()
	if c.in.unacked > 0 && c.ackAt.Before(at) {
		at = c.ackAt
	}
	if c.in.starved {
		if retry := time.Now().Add(starvedRetry); retry.Before(at) {
			at = retry
		}
	}
	if !c.firesAt.IsZero() && !at.Before(c.firesAt) {
		return
	}
	c.firesAt = at
	if c.timer == nil {
		c.timer = time.AfterFunc(time.Until(at), c.tick)
	} else {
		c.timer.Reset(time.Until(at))
	}
}

func (c *Conn) probeAt() time.Time {
	timeout := c.opts.Timeout
	if !c.established && !c.key.dialed {
		return c.heardAt.Add(timeout)
	}
	if !c.established || len(c.out.flight) > 0 || c.unanswered > 0 {
		wait := c.out.retryAfter()
		return c.probedAt.Add(max(wait, min(wait<<min(c.backoff, 10), timeout/10)))
	}
	quiet := min(max(c.heardAt.Sub(c.activeAt)/2, timeout/5), maxPingInterval)
	if !c.key.dialed {
		quiet *= 2 // the dialer's pings serve both sides
	}
	return c.heardAt.Add(quiet)
}

func (c *Conn) tick() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return
	}
	c.firesAt = time.Time{}
	now := time.Now()
	if !now.Before(c.probeAt()) {
		c.probe(now)
	}
	if c.in.unacked > 0 && !now.Before(c.ackAt) && c.owed == 0 {
		c.owed = kindAck
	}
	c.resume()
	c.flush()
}

// probe asks a silent peer for an answer, or gives it up.
func (c *Conn) probe(now time.Time) {
	if c.unanswered == 0 {
		c.doubtedAt = now
	}
	halfOpen := !c.established && !c.key.dialed
	if halfOpen || c.unanswered >= minProbes && now.Sub(c.doubtedAt) >= c.opts.Timeout {
		c.fail(ErrTimeout)
		return
	}
	c.unanswered++
	c.backoff++
	c.probedAt = now
	if !c.established {
		c.owed = kindOpen
	} else if !c.out.repairOldest() {
		c.owed = kindPing
	}
}
