package main

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	hugePage = 2 << 20
	areaSize = 2 * hugePage
	// minRoom is a chunk, and the line that completes it.
	minRoom = pipeChunk + 32<<10
	// minGift is where giving pages becomes cheaper than copying them.
	minGift = 16 << 10
	// retryAfter is how many large writes are copied after a failure.
	retryAfter = 1024
)

// pageGiver hands a pipe the pages that hold the output. A write has the kernel allocate, fill and free a page for each
// 4 KiB, which costs half as much as receiving them. The reader may splice the pages on and keep them for any time, so
// what was given is never overwritten: a used area is unmapped, and its pages last for as long as they are needed.
type pageGiver struct {
	pipe    *os.File
	mapping []byte
	room    []byte // the rest of the area, which is the aligned part of mapping
	toCopy  int    // large writes, before the next area is mapped
}

// newSwapper returns nil unless file is a pipe.
func newSwapper(file *os.File) swapper {
	if info, err := file.Stat(); err != nil || info.Mode()&os.ModeNamedPipe == 0 {
		return nil
	}
	return &pageGiver{pipe: file}
}

func (g *pageGiver) swap(full []byte) (empty []byte, err error) {
	given, large := 0, len(full) >= minGift
	if large && g.room != nil && &full[0] == &g.room[0] {
		given, g.room = g.give(full), g.room[len(full):]
		if given < len(full) {
			g.toCopy = retryAfter
		}
	}
	if given < len(full) {
		_, err = g.pipe.Write(full[given:])
	}
	if g.mapping != nil && (len(g.room) < minRoom || g.toCopy > 0) {
		g.unmap()
		full = nil
	}
	if large && g.mapping == nil {
		if g.toCopy > 0 {
			g.toCopy--
		} else if !g.mapArea() {
			g.toCopy = retryAfter
		}
	}
	if g.room != nil {
		return g.room[:0], err
	}
	return full[:0], err
}

// give leaves any error for an ordinary write to find.
func (g *pageGiver) give(p []byte) (given int) {
	conn, err := g.pipe.SyscallConn()
	if err != nil {
		return 0
	}
	_ = conn.Control(func(fd uintptr) {
		for given < len(p) {
			rest := unix.Iovec{Base: &p[given]}
			rest.SetLen(len(p) - given)
			n, err := unix.Vmsplice(int(fd), []unix.Iovec{rest}, 0)
			if err != nil || n == 0 {
				return
			}
			given += n
		}
	})
	return given
}

// mapArea fails without huge pages, since a fault for each small one costs more than the copy.
func (g *pageGiver) mapArea() bool {
	mapping, err := unix.Mmap(-1, 0, areaSize+hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return false
	}
	skip := -uintptr(unsafe.Pointer(&mapping[0])) % hugePage
	g.mapping, g.room = mapping, mapping[skip:skip+areaSize:skip+areaSize]
	_ = unix.Madvise(g.room, unix.MADV_HUGEPAGE)
	if g.room[0] = 1; !resident(&g.room[hugePage-os.Getpagesize()]) {
		g.unmap()
	}
	return g.room != nil
}

func (g *pageGiver) unmap() {
	_ = unix.Munmap(g.mapping)
	g.mapping, g.room = nil, nil
}

func resident(page *byte) bool {
	var state byte
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(page)), 1, uintptr(unsafe.Pointer(&state)))
	return errno == 0 && state&1 != 0
}
