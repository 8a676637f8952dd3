package systems

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv4"

	"github.com/rmp/rmp/bench/internal/member"
)

const (
	udpPort     = 7100
	superPacket = 65000
	udpBuffer   = 4 << 20
)

var udpGroup = netip.AddrPortFrom(netip.AddrFrom4([4]byte{239, 192, 0, 1}), udpPort)

// openUDP is the limit that the kernel sets: the first host sends each message as a datagram,
// with no order, repair or flow control, and the others receive.
func openUDP(_ context.Context, spec member.Spec, deliver member.Deliver) (member.Node, error) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{Port: udpPort})
	if err != nil {
		return member.Node{}, err
	}
	packets := ipv4.NewPacketConn(conn)
	err = errors.Join(conn.SetReadBuffer(udpBuffer), conn.SetWriteBuffer(udpBuffer), offload(conn, spec.Size))
	if err != nil {
		return member.Node{}, err
	}
	if spec.Index > 0 {
		go receiveUDP(packets, spec.Size, deliver)
		return member.Node{Receives: true}, packets.JoinGroup(nil, net.UDPAddrFromAddrPort(udpGroup))
	}
	w := &udpWriter{conn: conn, to: []netip.AddrPort{udpGroup}}
	if spec.Unicast {
		w.to = nil
		for _, host := range spec.Hosts[1:] {
			w.to = append(w.to, netip.AddrPortFrom(host, udpPort))
		}
	}
	return member.Node{Send: w.send, Flush: w.flush}, packets.SetMulticastLoopback(false)
}

func receiveUDP(packets *ipv4.PacketConn, size int, deliver member.Deliver) {
	batch := make([]ipv4.Message, 64)
	for i := range batch {
		batch[i].Buffers = [][]byte{make([]byte, 1<<16)}
	}
	for {
		n, err := packets.ReadBatch(batch, 0)
		if err != nil {
			member.Fail(err)
		}
		for _, packet := range batch[:n] {
			for datagram := range slices.Chunk(packet.Buffers[0][:packet.N], size) {
				deliver(datagram)
			}
		}
	}
}

// udpWriter gathers datagrams into super-packets.
type udpWriter struct {
	conn    *net.UDPConn
	to      []netip.AddrPort
	pending []byte
}

func (w *udpWriter) send(message []byte) error {
	if w.pending = append(w.pending, message...); len(w.pending)+len(message) > superPacket {
		return w.flush()
	}
	return nil
}

func (w *udpWriter) flush() error {
	packet := w.pending
	if w.pending = w.pending[:0]; len(packet) == 0 {
		return nil
	}
	for _, to := range w.to {
		if _, err := w.conn.WriteToUDPAddrPort(packet, to); err != nil {
			return err
		}
	}
	return nil
}

// openUDPEcho is one round trip, from the outside host to the first.
func openUDPEcho(_ context.Context, spec member.Spec, _ member.Deliver) (member.Node, error) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{Port: udpPort})
	if err != nil {
		return member.Node{}, err
	}
	buffer := make([]byte, spec.Size)
	if spec.IsOutside() {
		server := netip.AddrPortFrom(spec.Hosts[0], udpPort)
		return member.Node{Call: func(_ string, request []byte) error {
			if _, err := conn.WriteToUDPAddrPort(request, server); err != nil {
				return err
			}
			n, err := conn.Read(buffer)
			return member.CheckEcho(request, buffer[:n], err)
		}}, nil
	}
	go func() {
		for {
			n, from, err := conn.ReadFromUDPAddrPort(buffer)
			if err == nil {
				_, err = conn.WriteToUDPAddrPort(buffer[:n], from)
			}
			if err != nil {
				member.Fail(err)
			}
		}
	}()
	return member.Node{}, nil
}
