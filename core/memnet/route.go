package memnet

import (
	"net/netip"
	"slices"
	"time"

	"github.com/rmp/rmp/core/internal/transport"
)

// route takes a train, which is not empty, to everyone it is addressed to.
func (n *Network) route(from *conn, train transport.Train) {
	if !train.Addr.Addr().IsMulticast() {
		if to := n.bound[train.Addr]; to != nil {
			n.carry(from, to, train, unicast)
		} else {
			n.refuse(from, train.Addr)
		}
		return
	}
	if n.noMulticast {
		return
	}
	for _, to := range n.conns {
		if to != from && to.cfg.Group == train.Addr && !to.cfg.SendOnly {
			n.carry(from, to, train, multicast)
		}
	}
}

// carry puts the datagrams that survive the way in one receiver's inbox, still as a train.
func (n *Network) carry(from, to *conn, train transport.Train, kind kind) {
	if !n.reaches(from.addr.Addr(), to.addr.Addr()) {
		return
	}
	size := train.DatagramSize()
	survivors := to.inbox.newParcel(kind, from.addr, size)
	survivors.bytes = slices.Grow(survivors.bytes, len(train.Bytes))
	for datagram := range slices.Chunk(train.Bytes, size) {
		if n.happens(n.loss) || !to.inbox.fits(len(survivors.bytes)+len(datagram)) {
			continue
		}
		survivors.bytes = append(survivors.bytes, datagram...)
	}
	if len(survivors.bytes) == 0 {
		to.inbox.recycle(survivors)
		return
	}
	to.expect(survivors, n.delay())
	for datagram := range slices.Chunk(survivors.bytes, size) {
		if n.happens(n.duplication) && to.inbox.fits(len(datagram)) {
			again := to.inbox.newParcel(kind, from.addr, size)
			again.bytes = append(again.bytes, datagram...)
			to.expect(again, n.delay())
		}
	}
}

// refuse answers as ICMP would, so it needs the way there and the way back.
func (n *Network) refuse(sender *conn, closed netip.AddrPort) {
	here, there := sender.addr.Addr(), closed.Addr()
	if n.reaches(here, there) && n.reaches(there, here) && !n.happens(n.loss) && sender.inbox.fits(0) {
		sender.expect(sender.inbox.newParcel(refusal, closed, 0), n.delay()+n.delay())
	}
}

func (c *conn) expect(p *parcel, delay time.Duration) {
	c.inbox.add(p, time.Now().Add(delay))
	c.wake.Raise()
}
