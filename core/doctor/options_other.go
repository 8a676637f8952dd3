//go:build !linux && !darwin && !freebsd && !windows

package doctor

// Without the option, a small MTU shows only where fragments are lost too.
func forbidFragments(uintptr) error { return nil }
