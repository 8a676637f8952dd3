//go:build !unix

package main

import "os/exec"

// stopWithChildren needs process groups. Without them, cancelling ends only cmd itself.
func stopWithChildren(*exec.Cmd) {}
