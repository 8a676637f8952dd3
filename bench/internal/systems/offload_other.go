//go:build !linux

package systems

import (
	"errors"
	"net"
)

func offload(*net.UDPConn, int) error { return errors.ErrUnsupported }
