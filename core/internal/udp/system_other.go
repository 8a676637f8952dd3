//go:build !windows

package udp

import (
	"runtime"
	"syscall"
)

const (
	errAddressInUse   = syscall.EADDRINUSE
	errAddressNotHere = syscall.EADDRNOTAVAIL
)

func receiveBufferOf(fd uintptr) (int, error) {
	size, err := syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF)
	if runtime.GOOS == "linux" {
		size /= 2 // Linux doubles what it grants, and spends the extra on bookkeeping
	}
	return size, err
}
