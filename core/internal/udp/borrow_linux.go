package udp

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmp/rmp/core/internal/transport"
)

const (
	gateOpen = unix.EPOLLIN | unix.EPOLLET
	gateShut = unix.EPOLLET
)

// loan is the state of a goroutine that has borrowed the sockets.
type loan struct {
	done     func() bool
	gateShut bool
	read     func(uintptr) bool // readForBorrower from start to stop, and otherwise nil
}

func (r *receiver) borrow(h transport.Handler, done func() bool) {
	if !r.reading.TryLock() {
		return
	}
	defer r.endLoan()
	r.handler, r.loan.done = h, done
	for r.loan.read != nil && errors.Is(r.sockets.raw.Read(r.loan.read), os.ErrDeadlineExceeded) {
		_ = r.sockets.SetReadDeadline(time.Time{}) // it fails only once the set is closed, as the next Read does
	}
}

func (r *receiver) readForBorrower(uintptr) bool {
	if r.drain(r.loan.done) {
		return true
	}
	if !r.loan.gateShut {
		r.loan.gateShut = r.setGate(unix.EPOLL_CTL_MOD, gateShut) == nil
	}
	return false
}

func (r *receiver) endLoan() {
	if r.loan.gateShut {
		_ = r.setGate(unix.EPOLL_CTL_MOD, gateOpen) // a change allocates nothing in the kernel, so it cannot fail
	}
	r.loan.done, r.loan.gateShut = nil, false
	r.reading.Unlock()
}

func (r *receiver) setGate(op int, events uint32) error {
	return r.gate.control(op, r.sockets.fd, unix.EpollEvent{Events: events})
}

func (r *receiver) interrupt() {
	_ = r.sockets.SetReadDeadline(time.Unix(1, 0)) // a closed set has no borrower
}
