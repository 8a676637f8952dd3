package main

import "syscall"

// ownMounts starts a process in a mount namespace from which nothing propagates.
func ownMounts() *syscall.SysProcAttr { return &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS} }
