package udp

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/rmp/rmp/core/internal/transport"
)

// nativeConn sends from its unicast socket, and receives on that and the group's.
type nativeConn struct {
	info      transport.Info
	sender    *sender
	receiver  *receiver
	closeOnce sync.Once
}

func openNative(s setup) (transport.Conn, error) {
	unicast, err := unicastSocket(s.Bind)
	if err != nil {
		return nil, err
	}
	addr, err := unicast.address()
	if err != nil {
		return nil, errors.Join(err, unicast.close())
	}
	receiver, err := newReceiver(unicast)
	if err != nil {
		return nil, errors.Join(err, unicast.close())
	}
	offload := !s.NoOffload && unicast.enableOffload()
	c := &nativeConn{sender: newSender(unicast, offload, s.link.MTU), receiver: receiver}
	c.info = transport.Info{Addr: addr, Interface: s.link.Name, Batched: true, ReceiveBuffer: unicast.growBuffers(s.bufferSize)}
	c.info.Clamped = c.info.ReceiveBuffer < s.bufferSize
	s.setUpMulticast(&c.info, func() error { return c.join(s, offload) })
	return c, nil
}

func (c *nativeConn) join(s setup, offload bool) error {
	if err := c.sender.socket.multicastFrom(s.Bind.Addr(), s.TTL); err != nil || s.SendOnly {
		return err
	}
	group, err := groupSocket(s.Group, c.info.Addr)
	if err != nil {
		return err
	}
	group.growBuffers(s.bufferSize)
	if offload {
		group.enableOffload()
	}
	if err := c.receiver.watch(groupSource, group); err != nil {
		return errors.Join(err, group.close())
	}
	return nil
}

func (c *nativeConn) Start(h transport.Handler)     { c.receiver.start(h) }
func (c *nativeConn) Send(trains []transport.Train) { c.sender.send(trains) }

func (c *nativeConn) Borrow(h transport.Handler, done func() bool) { c.receiver.borrow(h, done) }
func (c *nativeConn) Interrupt()                                   { c.receiver.interrupt() }

func (c *nativeConn) SetTTL(ttl int) error {
	if err := transport.CheckTTL(ttl); err != nil {
		return err
	}
	return c.sender.setOption(unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, ttl)
}

func (c *nativeConn) Info() transport.Info {
	info := c.info
	info.Offload = c.sender.offload.Load()
	info.SendErrors = c.sender.dropped.Load()
	return info
}

func (c *nativeConn) Close() (err error) {
	c.closeOnce.Do(func() {
		// Both must stop before the descriptors are closed, and so free for reuse.
		err = c.receiver.stop()
		c.sender.stop()
		for _, source := range c.receiver.sources {
			if source.watched {
				err = errors.Join(err, source.socket.close())
			}
		}
	})
	return err
}
