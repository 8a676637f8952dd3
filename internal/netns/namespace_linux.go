package netns

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

var errClosed = errors.New("the LAN is closed")

// namespace is a network namespace with a thread that lives in it. Processes are started
// from that thread, so they begin in the namespace and are killed when it ends.
type namespace struct {
	thread int

	mu     sync.Mutex
	handle *os.File // nil once closed
	jobs   chan func()
}

func newNamespace() (*namespace, error) {
	ns := &namespace{jobs: make(chan func())}
	made := make(chan error)
	goOnDisposableThread(func() {
		err := unix.Unshare(unix.CLONE_NEWNET)
		if err == nil {
			ns.thread = unix.Gettid()
			ns.handle, err = os.Open(ownNamespace)
		}
		if made <- err; err != nil {
			return
		}
		for job := range ns.jobs {
			job()
		}
	})
	if err := <-made; err != nil {
		return nil, fmt.Errorf("%w: cannot make another: %w", ErrUnavailable, err)
	}
	return ns, nil
}

// goOnDisposableThread runs f on a thread that ends with it, so that no other goroutine
// inherits what f did to the thread.
func goOnDisposableThread(f func()) {
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			f()
			return
		}
		// The first thread cannot end. Hold it until f has found another.
		defer runtime.UnlockOSThread()
		placed := make(chan struct{})
		goOnDisposableThread(func() {
			close(placed)
			f()
		})
		<-placed
	}()
}

func (ns *namespace) start(cmd *exec.Cmd) error {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	if ns.handle == nil {
		return errClosed
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error)
	ns.jobs <- func() { started <- cmd.Start() }
	return <-started
}

func (ns *namespace) do(f func() error) error {
	done := make(chan error)
	goOnDisposableThread(func() {
		err := errors.New("the function ended its goroutine")
		defer func() { done <- err }()
		if failed := ns.join(); failed != nil {
			err = failed
			return
		}
		err = f()
	})
	return <-done
}

func (ns *namespace) join() error {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	if ns.handle == nil {
		return errClosed
	}
	return os.NewSyscallError("setns", unix.Setns(int(ns.handle.Fd()), unix.CLONE_NEWNET))
}

func (ns *namespace) close() error {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	if ns.handle == nil {
		return nil
	}
	close(ns.jobs)
	err := ns.handle.Close()
	ns.handle = nil
	return err
}
