//go:build !linux

package machine

func yieldCore() {}
