package udp

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

// socket is a non-blocking UDP socket that the runtime's poller does not know of.
type socket int

func newSocket(setUp func(socket) error) (socket, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, os.NewSyscallError("socket", err)
	}
	if err := setUp(socket(fd)); err != nil {
		return -1, errors.Join(err, unix.Close(fd))
	}
	return socket(fd), nil
}

func unicastSocket(addr netip.AddrPort) (socket, error) {
	return newSocket(func(s socket) error {
		// Refusals only shorten a wait, so a sandbox that lacks the option still works.
		_ = s.set(unix.IPPROTO_IP, unix.IP_RECVERR, 1)
		return s.bind(addr)
	})
}

// groupSocket hears one group on the interface of self, except for what self sends.
func groupSocket(group, self netip.AddrPort) (socket, error) {
	return newSocket(func(s socket) error {
		err := errors.Join(
			s.set(unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
			// Otherwise it would hear the group on any interface where anyone has joined it.
			s.set(unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0),
			s.ignore(self),
		)
		if err != nil {
			return err
		}
		// Binding the group's address keeps out other traffic to the same port.
		if err := s.bind(group); err != nil {
			return os.NewSyscallError("bind", err)
		}
		membership := unix.IPMreq{Multiaddr: group.Addr().As4(), Interface: self.Addr().As4()}
		return os.NewSyscallError("join", unix.SetsockoptIPMreq(int(s), unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &membership))
	})
}

// ignore drops datagrams from one source in the kernel, before they cost a wake-up.
// IP_MULTICAST_LOOP cannot do this: other members on the host need the looped copy.
func (s socket) ignore(source netip.AddrPort) error {
	const (
		ipHeader      = 1<<32 - 0x100000 // SKF_NET_OFF; plain offsets count from the UDP header
		sourceAddress = ipHeader + 12
		sourcePort    = 0
		skipUnless    = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	)
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: sourcePort},
		{Code: skipUnless, K: uint32(source.Port()), Jf: 3},
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: sourceAddress},
		{Code: skipUnless, K: binary.BigEndian.Uint32(source.Addr().AsSlice()), Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1<<32 - 1},
	}
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	return os.NewSyscallError("attach filter", unix.SetsockoptSockFprog(int(s), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &filter))
}

// multicastFrom names the interface by address: by index, loopback sends from 0.0.0.0.
func (s socket) multicastFrom(ip netip.Addr, ttl int) error {
	if err := unix.SetsockoptInet4Addr(int(s), unix.IPPROTO_IP, unix.IP_MULTICAST_IF, ip.As4()); err != nil {
		return os.NewSyscallError("choose interface", err)
	}
	return s.set(unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, ttl)
}

// enableOffload reports whether the kernel has GSO and GRO for UDP.
func (s socket) enableOffload() bool {
	return s.set(unix.IPPROTO_UDP, unix.UDP_SEGMENT, 0) == nil && s.set(unix.IPPROTO_UDP, unix.UDP_GRO, 1) == nil
}

// growBuffers returns the size of the receive buffer. With privilege, it passes the sysctl limits.
func (s socket) growBuffers(want int) int {
	if s.set(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, want) != nil {
		_ = s.set(unix.SOL_SOCKET, unix.SO_RCVBUF, want)
	}
	if s.set(unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, want) != nil {
		_ = s.set(unix.SOL_SOCKET, unix.SO_SNDBUF, want)
	}
	got, _ := receiveBufferOf(uintptr(s))
	return got
}

func (s socket) set(level, option, value int) error {
	return os.NewSyscallError("setsockopt", unix.SetsockoptInt(int(s), level, option, value))
}

func (s socket) bind(addr netip.AddrPort) error {
	return unix.Bind(int(s), &unix.SockaddrInet4{Addr: addr.Addr().As4(), Port: int(addr.Port())})
}

func (s socket) address() (netip.AddrPort, error) {
	name, err := unix.Getsockname(int(s))
	if err != nil {
		return netip.AddrPort{}, os.NewSyscallError("getsockname", err)
	}
	inet := name.(*unix.SockaddrInet4)
	return netip.AddrPortFrom(netip.AddrFrom4(inet.Addr), uint16(inet.Port)), nil
}

func (s socket) close() error { return os.NewSyscallError("close", unix.Close(int(s))) }
