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
	name string // in systems.All, or in its own program
	ours bool
	env  []string

	// A system that would burden this program's build has one of its own.
	source    string
	installed func() error
}

var (
	oneThread = []string{"GOMAXPROCS=1", "GOGC=400"}

	rmp     = system{name: "rmp", ours: true}
	udp     = system{name: "udp", env: oneThread}
	udpEcho = system{name: "udp-echo", env: oneThread}
	raft    = system{name: "raft", env: oneThread}
)

func (sys system) environment(s settings) []string {
	if sys.ours {
		return strings.Fields(s.rmpEnv)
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
	if sys.installed != nil {
		if err := sys.installed(); err != nil {
			return "", err
		}
	}
	fmt.Fprintln(os.Stderr, "building", sys.name)
	if out, err := exec.Command("go", "-C", sys.source, "build", "-tags", sys.name, "-o", program, ".").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", sys.name, err, out)
	}
	return program, nil
}
