package udp

import (
	"encoding/binary"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rmp/rmp/core/internal/transport"
)

const (
	receiveBatch = 32
	slotBytes    = 1 << 16 // the most that GRO joins
)

// Sources are read in this order, so that data comes before a unicast that refers to it.
const (
	groupSource = iota
	unicastSource
	sourceCount
)

type source struct {
	socket  socket
	watched bool
}

// receiver reads both sockets, on a goroutine of its own or on one that has borrowed them.
//
// The sockets sit in an epoll set of their own, and the runtime polls only that set. Given
// the sockets themselves it would also watch for room to write, and every send would wake
// a thread for nothing. A borrower waits on that set. The receiver's goroutine waits on a
// second, the gate, which holds the first and is shut while a borrower sleeps.
type receiver struct {
	sockets, gate *epoll
	sources       [sourceCount]source
	stopping      atomic.Bool
	running       sync.WaitGroup

	reading  sync.Mutex // guards the rest
	handler  transport.Handler
	loan     loan
	busyPoll busyPoll
	buffer   []byte
	events   [sourceCount]unix.EpollEvent
	headers  [receiveBatch]mmsghdr
	slots    [receiveBatch]slot
	trains   [receiveBatch]transport.Train
}

func newReceiver(unicast socket) (_ *receiver, err error) {
	r := new(receiver)
	if r.sockets, err = newEpoll(); err != nil {
		return nil, err
	}
	if r.gate, err = newEpoll(); err != nil {
		return nil, errors.Join(err, r.sockets.Close())
	}
	if err := errors.Join(r.watch(unicastSource, unicast), r.setGate(unix.EPOLL_CTL_ADD, gateOpen)); err != nil {
		return nil, errors.Join(err, r.stop())
	}
	return r, nil
}

// watch is level-triggered, so that whoever reads next sees what the last reader left.
func (r *receiver) watch(index int32, s socket) error {
	err := r.sockets.control(unix.EPOLL_CTL_ADD, int(s), unix.EpollEvent{Events: unix.EPOLLIN, Fd: index})
	r.sources[index] = source{socket: s, watched: err == nil}
	return err
}

func (r *receiver) start(h transport.Handler) {
	r.reading.Lock()
	defer r.reading.Unlock()
	r.busyPoll.enabled = runtime.GOMAXPROCS(0) == 1
	r.buffer = make([]byte, receiveBatch*slotBytes)
	for i := range r.slots {
		r.slots[i].setData(r.buffer[i*slotBytes:][:slotBytes])
		r.headers[i] = r.slots[i].header(controlSpace)
	}
	r.loan.read = r.readForBorrower
	// One Read lasts until stop. A fresh one would forget any wake-up that came while the
	// handler ran, and would have to spend a system call to find out.
	r.running.Go(func() {
		_ = r.gate.raw.Read(func(uintptr) bool {
			r.reading.Lock()
			defer r.reading.Unlock()
			r.gate.ready(r.events[:1]) // or opening the gate would not count as news
			r.handler = h
			return r.drain(func() bool { return false })
		})
	})
}

func (r *receiver) stop() error {
	r.stopping.Store(true)
	r.interrupt()
	r.reading.Lock() // waits for a borrower
	r.loan.read = nil
	r.reading.Unlock()
	err := r.gate.Close()
	r.running.Wait()
	return errors.Join(err, r.sockets.Close())
}

// drain hands over everything that has arrived, unless done first. It returns false to wait for more.
func (r *receiver) drain(done func() bool) bool {
	r.busyPoll.wake()
	for !r.stopping.Load() {
		more := r.readBatches()
		finished := done()
		if more {
			runtime.Gosched() // a flood must not starve those whom the handler has woken
		}
		if finished || !more && !r.busyPoll.again() {
			return finished
		}
	}
	return true
}

// readBatches takes one batch from each socket, and reports whether more may be waiting.
func (r *receiver) readBatches() (more bool) {
	var ready [sourceCount]uint32
	for _, event := range r.sockets.ready(r.events[:]) {
		ready[event.Fd] = event.Events
	}
	for i, s := range r.sources {
		if ready[i]&unix.EPOLLERR != 0 {
			more = r.readErrors(s.socket) || more
		}
		if ready[i]&unix.EPOLLIN != 0 {
			more = r.readData(s.socket, i == groupSource) || more
			r.busyPoll.received()
		}
	}
	return more
}

// readData takes one batch, and reports whether more may be waiting.
func (r *receiver) readData(s socket, multicast bool) (more bool) {
	n, errno := s.transfer(unix.SYS_RECVMMSG, r.headers[:], 0)
	if errno != 0 {
		// Anything but EAGAIN is an ICMP error, reported once, ahead of the data.
		return errno != unix.EAGAIN
	}
	trains := r.trains[:0]
	for i := range n {
		header, slot := &r.headers[i], &r.slots[i]
		if header.length > 0 && header.Flags&unix.MSG_TRUNC == 0 {
			train := transport.Train{Addr: slot.name.get(), Bytes: r.buffer[i*slotBytes:][:header.length:header.length]}
			if slot.holds(header, unix.IPPROTO_UDP, unix.UDP_GRO) {
				train.Stride = int(binary.NativeEndian.Uint32(slot.controlData[:]))
			}
			trains = append(trains, train)
		}
		*header = slot.header(controlSpace)
	}
	if len(trains) > 0 {
		r.handler.Received(trains, multicast)
	}
	return n == receiveBatch
}

// readErrors takes one batch of ICMP errors, and reports whether more may be waiting.
func (r *receiver) readErrors(s socket) (more bool) {
	header, slot := &r.headers[0], &r.slots[0]
	for range receiveBatch {
		_, errno := s.transfer(unix.SYS_RECVMMSG, r.headers[:1], unix.MSG_ERRQUEUE)
		if errno != 0 {
			return errno != unix.EAGAIN
		}
		report := (*unix.SockExtendedErr)(unsafe.Pointer(&slot.controlData))
		if slot.holds(header, unix.IPPROTO_IP, unix.IP_RECVERR) && unix.Errno(report.Errno) == unix.ECONNREFUSED {
			r.handler.Refused(slot.name.get())
		}
		*header = slot.header(controlSpace)
	}
	return true
}
