package udp

import (
	"syscall"

	"golang.org/x/sys/windows"
)

// Winsock has numbers of its own, which do not match package syscall's.
const (
	errAddressInUse   = windows.WSAEADDRINUSE
	errAddressNotHere = windows.WSAEADDRNOTAVAIL
)

func receiveBufferOf(fd uintptr) (int, error) {
	return syscall.GetsockoptInt(syscall.Handle(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF)
}
