package netns

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// outerVariable names the namespace that was left. All descendants inherit it.
	outerVariable = "RMP_NETNS"
	// arrivingVariable tells the second process to finish the move, and complain on complaintFD.
	arrivingVariable = "RMP_NETNS_ARRIVING"
	complaintFD      = 3

	// A namespace belongs to a thread, and /proc/self shows only the first thread's.
	ownNamespace = "/proc/thread-self/ns/net"
)

func inside() bool {
	outer := os.Getenv(outerVariable)
	current, err := os.Readlink(ownNamespace)
	return err == nil && strings.HasPrefix(outer, "net:[") && outer != current
}

func enter() error {
	if os.Getenv(outerVariable) == "off" {
		return fmt.Errorf("%w: %s is off", ErrUnavailable, outerVariable)
	}
	if inside() {
		if os.Getenv(arrivingVariable) != "" {
			arrive()
		}
		return nil
	}
	// Root does without a user namespace if it can: inside one, it loses its rights to others' files.
	if os.Geteuid() == 0 {
		_ = rerun(syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET})
	}
	err := rerun(syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWUSER | unix.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
	})
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}

// arrive is the second process's half of Enter. It can fail though the namespace was made:
// some systems grant one but no rights in it.
func arrive() {
	complaints := os.NewFile(complaintFD, "complaints")
	if err := errors.Join(os.Unsetenv(arrivingVariable), raiseLoopback()); err != nil {
		fmt.Fprintf(complaints, "cannot bring up loopback: %v", err)
		os.Exit(1)
	}
	complaints.Close()
}

func raiseLoopback() error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP)
	return unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request)
}

// rerun runs this program again and exits as it does. It returns only if that cannot be done.
func rerun(attr syscall.SysProcAttr) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	outer, err := os.Readlink(ownNamespace)
	if err != nil {
		return err
	}
	complaints, childEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer complaints.Close()

	// The death signal is sent when the thread that started the child ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	attr.Pdeathsig = syscall.SIGKILL
	// In its own session the child gets Ctrl-C once, from us, and not from the terminal too.
	attr.Setsid = true
	child := &exec.Cmd{
		Path: program, Args: os.Args, SysProcAttr: &attr,
		Env:   append(os.Environ(), outerVariable+"="+outer, arrivingVariable+"=1"),
		Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr, ExtraFiles: []*os.File{childEnd},
	}
	signals := catchSignals()
	defer close(signals)
	defer signal.Stop(signals)
	err = child.Start()
	childEnd.Close()
	if err != nil {
		return err
	}
	go relay(signals, child.Process)

	complaint, _ := io.ReadAll(complaints)
	if err := child.Wait(); child.ProcessState == nil {
		return err
	}
	if len(complaint) > 0 {
		return errors.New(string(complaint))
	}
	os.Exit(exitCode(child.ProcessState))
	return nil
}

func catchSignals() chan os.Signal {
	signals := make(chan os.Signal, 16)
	for _, s := range []os.Signal{
		unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2,
		unix.SIGWINCH, unix.SIGTSTP, unix.SIGCONT,
	} {
		if !signal.Ignored(s) { // as under nohup
			signal.Notify(signals, s)
		}
	}
	return signals
}

func relay(signals <-chan os.Signal, child *os.Process) {
	for s := range signals {
		switch s {
		case unix.SIGTSTP:
			// The kernel discards SIGTSTP in a session with no shell to resume it.
			_ = unix.Kill(-child.Pid, unix.SIGSTOP)
			_ = unix.Kill(os.Getpid(), unix.SIGSTOP)
		case unix.SIGCONT:
			_ = unix.Kill(-child.Pid, unix.SIGCONT)
		default:
			_ = child.Signal(s)
		}
	}
}

// exitCode reports death by a signal as a shell does.
func exitCode(state *os.ProcessState) int {
	if status := state.Sys().(syscall.WaitStatus); status.Signaled() {
		return 128 + int(status.Signal())
	}
	return state.ExitCode()
}
