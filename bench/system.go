package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// system is how the driver starts rmp or a peer.
type system struct {
	name         string // in systems.All, or in its own program
	ours         bool
	env          []string
	untuned      bool // it runs with Go's defaults, whatever the flags say
	peersOutside bool // of ours, the outside hosts run NATS

	// A system that would burden this program's build has one of its own.
	source string
	needs  []string // files from Debian's packages
	mounts bool     // it needs a mount namespace
}

var (
	rmp          = system{name: "rmp", ours: true}
	rmpUntuned   = system{name: "rmp", ours: true, untuned: true}
	rmpRPC       = system{name: "rmp-rpc", ours: true}
	rmpRPCDirect = system{name: "rmp-rpc-direct", ours: true}
	rmpStreams   = system{name: "rmp-streams", ours: true}
	rmpStore     = system{name: "rmp-store", ours: true}
	rmpBridgeIn  = system{name: "rmp-bridge-in", ours: true, peersOutside: true}
	rmpBridgeOut = system{name: "rmp-bridge-out", ours: true, peersOutside: true}

	// With more processes than cores, Go peers run fastest on one thread each.
	tuned = []string{"GOMAXPROCS=1", "GOGC=400"}

	udp          = system{name: "udp", env: tuned}
	udpEcho      = system{name: "udp-echo", env: tuned}
	raft         = system{name: "raft", env: tuned}
	raftStockLog = system{name: "raft-stock-log", env: tuned}
	nats         = system{name: "nats", env: tuned}
	natsPair     = system{name: "nats-pair", env: tuned}
	natsRequest  = system{name: "nats-request", env: tuned}
	jetStream    = system{name: "jetstream", env: tuned}
	jetStreamKV  = system{name: "jetstream-kv", env: tuned}
	etcd         = system{name: "etcd", env: tuned, source: "etcd"}
	corosync     = system{
		name: "corosync", source: "corosync", mounts: true,
		needs: []string{"/usr/sbin/corosync", "/usr/include/corosync/cpg.h", "/usr/bin/gcc"},
	}
)

func (sys system) environment(s settings) []string {
	if sys.untuned {
		return nil
	}
	if sys.ours {
		return strings.Fields(s.rmpEnv)
	}
	if s.peerEnv != "" {
		return strings.Fields(s.peerEnv)
	}
	return sys.env
}

var errNotInstalled = errors.New("not installed")

// programs builds systems' own programs when they are first needed.
type programs struct{ dir string }

func (p programs) find(sys system) (string, error) {
	if sys.source == "" {
		return os.Executable()
	}
	program, err := filepath.Abs(filepath.Join(p.dir, sys.name))
	if _, missing := os.Stat(program); missing == nil || err != nil {
		return program, err
	}
	for _, file := range sys.needs {
		if _, err := os.Stat(file); err != nil {
			return "", fmt.Errorf("%s is %w; see README.md", file, errNotInstalled)
		}
	}
	fmt.Fprintln(os.Stderr, "building", sys.name)
	if out, err := exec.Command("go", "-C", sys.source, "build", "-tags", sys.name, "-o", program, ".").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", sys.name, err, out)
	}
	return program, nil
}
