package udp

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// slot holds what one mmsghdr points to.
type slot struct {
	name    sockaddr
	data    unix.Iovec
	control unix.Cmsghdr
	// The largest control message here is an extended error with the sender's address.
	controlData [32]byte
}

const controlSpace = unix.SizeofCmsghdr + len(slot{}.controlData)

// sockaddr is the kernel's sockaddr_in.
type sockaddr struct {
	family uint16
	port   [2]byte
	ip     [4]byte
	_      [8]byte
}

func (a *sockaddr) set(addr netip.AddrPort) {
	a.family, a.ip = unix.AF_INET, addr.Addr().As4()
	binary.BigEndian.PutUint16(a.port[:], addr.Port())
}

func (a *sockaddr) get() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4(a.ip), binary.BigEndian.Uint16(a.port[:]))
}

func (s *slot) setData(bytes []byte) {
	s.data.Base = unsafe.SliceData(bytes)
	s.data.SetLen(len(bytes))
}

// header describes s to the kernel, with room for so many bytes of control message.
func (s *slot) header(control int) mmsghdr {
	h := mmsghdr{Msghdr: unix.Msghdr{
		Name:    (*byte)(unsafe.Pointer(&s.name)),
		Namelen: unix.SizeofSockaddrInet4,
		Iov:     &s.data,
		Iovlen:  1,
		Control: (*byte)(unsafe.Pointer(&s.control)),
	}}
	h.SetControllen(control)
	return h
}

// holds reports whether the kernel, in filling h, left a control message of this kind in s.
func (s *slot) holds(h *mmsghdr, level, kind int32) bool {
	return h.Controllen >= unix.SizeofCmsghdr && s.control.Level == level && s.control.Type == kind
}

// transfer calls sendmmsg or recvmmsg. Neither can block, so the scheduler is not told:
// telling it wakes the runtime's monitor thread after every idle moment.
func (s socket) transfer(call uintptr, headers []mmsghdr, flags int) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(s), uintptr(unsafe.Pointer(&headers[0])), uintptr(len(headers)), uintptr(flags), 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
