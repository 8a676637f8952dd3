package systems

import (
	"errors"
	"net"

	"golang.org/x/sys/unix"
)

// offload turns on GSO, in datagrams of the given size, and GRO.
func offload(conn *net.UDPConn, size int) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var refused error
	err = raw.Control(func(fd uintptr) {
		refused = errors.Join(
			unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, size),
			unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_GRO, 1))
	})
	return errors.Join(err, refused)
}
