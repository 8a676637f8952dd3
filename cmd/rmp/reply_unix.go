//go:build unix

package main

import (
	"os/exec"
	"syscall"
)

// stopWithChildren gives cmd a process group, so that cancelling it ends all that it
// started, and Ctrl-C lets it finish.
func stopWithChildren(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
}
