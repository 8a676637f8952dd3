//go:build corosync

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/rmp/rmp/bench/internal/member"
)

// Real-time scheduling, the default, costs Corosync two thirds of its speed on few cores.
const configuration = `
totem {
	version: 2
	cluster_name: bench
	transport: %s
	crypto_cipher: none
	crypto_hash: none
}
system {
	sched_rr: no
	move_to_root_cgroup: no
}
resources {
	watchdog_device: off
}
logging {
	to_stderr: yes
	to_syslog: no
}
quorum {
	provider: corosync_votequorum
}
nodelist {
%s}
`

// startDaemon relies on the driver having given this process a mount namespace of its own.
func startDaemon(spec member.Spec) error {
	own, _ := os.Readlink("/proc/self/ns/mnt")
	if drivers, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/mnt", os.Getppid())); err != nil || own == drivers {
		return fmt.Errorf("not in a mount namespace of its own: %w", os.ErrPermission)
	}
	for _, dir := range []string{"/dev/shm", "/run", "/var/lib/corosync"} {
		if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, ""); err != nil {
			return fmt.Errorf("mounting %s: %w", dir, err)
		}
	}
	transport, nodes := "udp", ""
	if spec.Unicast {
		transport = "knet"
	}
	for i, host := range spec.Hosts {
		nodes += fmt.Sprintf("\tnode {\n\t\tnodeid: %d\n\t\tname: m%d\n\t\tring0_addr: %v\n\t}\n", i+1, i, host)
	}
	path := filepath.Join(spec.Dir, "corosync.conf")
	if err := os.WriteFile(path, fmt.Appendf(nil, configuration, transport, nodes), 0o600); err != nil {
		return err
	}
	daemon := exec.Command("/usr/sbin/corosync", "-f", "-c", path)
	daemon.Stderr = os.Stderr
	daemon.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	go func() {
		runtime.LockOSThread() // the death signal follows the thread
		member.Fail(fmt.Errorf("the daemon ended: %w", daemon.Run()))
	}()
	return nil
}
