//go:build !linux

package main

import "syscall"

func ownMounts() *syscall.SysProcAttr { return nil }
