//go:build darwin || freebsd

package doctor

import "golang.org/x/sys/unix"

func forbidFragments(fd uintptr) error {
	return unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_DONTFRAG, 1)
}
