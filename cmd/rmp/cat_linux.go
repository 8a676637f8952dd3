package main

import (
	"os"

	"golang.org/x/sys/unix"
)

// growPipe lets a pipe hold a few chunks, so that its two ends take turns less often.
func growPipe(file *os.File) {
	if conn, err := file.SyscallConn(); err == nil {
		// It fails if the file is no pipe or its user has too many, which costs only speed.
		_ = conn.Control(func(fd uintptr) { _, _ = unix.FcntlInt(fd, unix.F_SETPIPE_SZ, 4*pipeChunk) })
	}
}
