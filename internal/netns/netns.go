// Package netns gives tests, demonstrations and benchmarks a network of their own, so that
// their multicasts and faults touch nothing else. It needs Linux, and no privilege where
// user namespaces are allowed.
//
// RMP_NETNS=off in the environment makes namespaces unavailable, which helps under a debugger.
package netns

import (
	"errors"
	"os"
)

// ErrUnavailable means that this system lacks something needed. The error that wraps it says what.
var ErrUnavailable = errors.New("network namespaces are unavailable")

// Main is the body of a TestMain. It runs the tests in a namespace if it can, and where
// they are if not; those that multicast must check [Inside].
func Main(m interface{ Run() int }) {
	_ = Enter()
	os.Exit(m.Run())
}

// Enter moves the program into a fresh network namespace that has only loopback.
//
// It does so by running the program again from the start, so call it before doing anything
// that must not happen twice. In that second process, and in its children, Enter returns nil.
// The first process lends it stdin, stdout and stderr, relays signals, and exits as it does.
// If Enter returns an error, which wraps [ErrUnavailable], the program is where it was.
func Enter() error { return enter() }

// Inside reports whether this process, or an ancestor, has entered a namespace.
func Inside() bool { return inside() }
