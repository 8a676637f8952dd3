package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/rmp/rmp/test/cmdtest"
)

func TestNodeThatIsNeededSaysSoBeforeItStops(t *testing.T) {
	t.Parallel()
	g := startNodes(t, 2, false)
	g.start("kv put", "key", "value").Wait(0)
	g.start("kv get", "key").Wait(0)
	g.nodes[0].Send(syscall.SIGTERM)
	g.nodes[0].Wait(0, "the others need this member's copy", "a second signal", "stopping anyway")
}

func TestSecondSignalStopsANodeAtOnce(t *testing.T) {
	t.Parallel()
	g := startNodes(t, 2, false)
	g.start("kv put", "key", "value").Wait(0)
	g.start("kv get", "key").Wait(0)
	g.nodes[0].Send(syscall.SIGTERM)
	g.nodes[0].AwaitStderr("a second signal")
	g.nodes[0].Send(syscall.SIGTERM)
	g.nodes[0].Wait(-1) // ended by the signal
}

func TestNodeThatStopsOnAFullDiskSaysSo(t *testing.T) {
	t.Parallel()
	group, small := cmdtest.NewGroup(t, 1), t.TempDir()
	onSmallDisk := []string{"-Urm", "sh", "-c", `mount -t tmpfs -o size=4m none "$0" && exec "$@"`, small}
	if out, err := exec.CommandContext(t.Context(), "unshare", append(onSmallDisk, "true")...).CombinedOutput(); err != nil {
		t.Skipf("cannot make a small disk: %v: %s", err, out)
	}
	args := append(append(onSmallDisk, cmdtest.Binary()), group.Member(0, "node", "--founders", "1", "--data", small)...)
	node := cmdtest.Command{Program: "unshare", Args: args}.Start(t)
	cmdtest.Start(t, group.Client("kv put", "first", "value")...).Wait(0)
	if err := os.WriteFile(fmt.Sprint("/proc/", node.Pid, "/root", small, "/filler"), make([]byte, 4<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	// The write-ahead log has room for this, and log.db has not.
	cmdtest.Start(t, group.Client("kv put", "second", strings.Repeat("x", 60_000))...).Wait(0)
	node.Send(syscall.SIGTERM)
	node.Wait(1, "no space left on device")
}
