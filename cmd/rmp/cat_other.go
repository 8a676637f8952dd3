//go:build !linux

package main

import "os"

// growPipe needs Linux.
func growPipe(*os.File) {}

// newSwapper needs Linux too.
func newSwapper(*os.File) swapper { return nil }
