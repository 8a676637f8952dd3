package memnet

import (
	"net/netip"
	"slices"
	"time"

	"github.com/rmp/rmp/core/internal/transport"
	"github.com/rmp/rmp/internal/wait"
)

const maxBatch = 64

type conn struct {
	network *Network
	addr    netip.AddrPort
	cfg     transport.Config
	wake    wait.Signal

	// Guarded by network.mu.
	inbox      inbox
	held       []transport.Train // sent while paused
	heldBytes  int
	unplugged  bool
	sendErrors uint64
	stopped    chan struct{} // nil until started
}

func (c *conn) Start(h transport.Handler) {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.stopped = make(chan struct{})
	go c.deliver(h)
}

func (c *conn) Send(trains []transport.Train) {
	n := c.network
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, train := range trains {
		switch {
		case c.unplugged || len(train.Bytes) == 0:
		case train.DatagramSize() > transport.MaxDatagram || !train.Addr.Addr().Is4() || train.Addr.Port() == 0:
			c.sendErrors++
		case n.paused[c.addr.Addr()]:
			c.hold(train)
		default:
			n.route(c, train)
		}
	}
}

// hold stands in for blocking, which would stop virtual time if the sender holds a mutex.
func (c *conn) hold(train transport.Train) {
	if total := c.heldBytes + cost(len(train.Bytes)); total <= queueLimit {
		train.Bytes = slices.Clone(train.Bytes)
		c.held, c.heldBytes = append(c.held, train), total
	}
}

// SetTTL has nothing to change: every host is on one link.
func (c *conn) SetTTL(ttl int) error { return transport.CheckTTL(ttl) }

func (c *conn) Info() transport.Info {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	return transport.Info{
		Addr:          c.addr,
		Interface:     "memnet",
		Multicast:     c.cfg.Group.IsValid(),
		Batched:       true,
		ReceiveBuffer: queueLimit,
		SendErrors:    c.sendErrors,
	}
}

func (c *conn) Close() error {
	c.network.mu.Lock()
	c.network.unplug(c)
	stopped := c.stopped
	c.network.mu.Unlock()
	if stopped != nil {
		<-stopped
	}
	return nil
}

func (c *conn) deliver(h transport.Handler) {
	defer close(c.stopped)
	alarm := time.NewTimer(time.Hour)
	alarm.Stop()
	defer alarm.Stop()
	batch := make([]*parcel, 0, maxBatch)
	trains := make([]transport.Train, maxBatch)
	for {
		if batch = c.await(batch, alarm); batch == nil {
			return
		}
		if batch[0].kind == refusal {
			for _, p := range batch {
				h.Refused(p.from)
			}
			continue
		}
		for i, p := range batch {
			trains[i] = transport.Train{Addr: p.from, Bytes: slices.Clip(p.bytes), Stride: p.stride}
		}
		h.Received(trains[:len(batch)], batch[0].kind == multicast)
	}
}

// await recycles the last batch and waits for the next. It returns nil once c is unplugged.
func (c *conn) await(batch []*parcel, alarm *time.Timer) []*parcel {
	n := c.network
	for {
		n.mu.Lock()
		if c.unplugged {
			n.mu.Unlock()
			return nil
		}
		for _, p := range batch {
			c.inbox.recycle(p)
		}
		batch = batch[:0]
		var pause time.Duration
		if !n.paused[c.addr.Addr()] {
			batch, pause = c.inbox.take(batch, time.Now())
		}
		n.mu.Unlock()

		if len(batch) > 0 {
			return batch
		}
		if pause > 0 {
			alarm.Reset(pause)
		}
		select {
		case <-c.wake:
		case <-alarm.C:
		}
	}
}
