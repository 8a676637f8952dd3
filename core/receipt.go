package core

import (
	"context"
	"sync"
)

// Receipt reports what became of a packet. The zero value is ready for use, and one
// Receipt can serve packet after packet without allocating. Any number of goroutines may
// wait on it, even before its packet is sent. It must not be copied.
type Receipt struct {
	mu      sync.Mutex
	use     uint64 // tells the present packet from earlier ones
	settled bool
	err     error
	waiters int
	ready   signal
}

// Wait blocks until the outcome is known. It returns nil if the packet met its QoS and is
// held by a majority; for an Unreliable packet, that it was sent. Otherwise the error
// matches [ErrRejected] or, as when ctx ends first, [ErrOutcomeUnknown].
func (c *Receipt) Wait(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for !c.settled {
		if err := ctx.Err(); err != nil {
			return unknown(err)
		}
		if c.ready == nil {
			c.ready = newSignal()
		}
		c.waiters++
		c.mu.Unlock()
		c.ready.wait(ctx)
		c.mu.Lock()
		c.waiters--
	}
	c.wakeOne()
	return c.err
}

// Settled reports whether Wait would return at once.
func (c *Receipt) Settled() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.settled
}

// Reset forgets the last packet, so that Wait waits for the next. Send does this itself;
// call it only to start waiting before Send.
func (c *Receipt) Reset() { c.begin() }

// claim is the right to settle one use of a Receipt, which may be nil.
type claim struct {
	receipt *Receipt
	use     uint64
}

func (c *Receipt) begin() claim {
	if c == nil {
		return claim{}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.use++
	c.settled, c.err = false, nil
	return claim{c, c.use}
}

func (cl claim) settle(err error) {
	c := cl.receipt
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.use == cl.use {
		c.settled, c.err = true, err
		c.wakeOne()
	}
}

// wakeOne starts or continues a chain in which each waiter wakes the next.
func (c *Receipt) wakeOne() {
	if c.waiters > 0 {
		c.ready.raise()
	}
}
