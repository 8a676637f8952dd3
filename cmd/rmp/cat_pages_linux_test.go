package main

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func newPipe(t *testing.T) (r, w *os.File) {
	t.Helper()
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close(); w.Close() })
	r.Fd() // both ends block, as stdin and stdout do
	w.Fd()
	return r, w
}

// newPageGiver also returns its first area.
func newPageGiver(t *testing.T, pipe *os.File) (*pageGiver, []byte) {
	t.Helper()
	giver := newSwapper(pipe).(*pageGiver)
	if !giver.mapArea() {
		t.Skip("no huge pages here")
	}
	t.Cleanup(giver.unmap)
	return giver, giver.room[:0]
}

// The reader moves the first pages to another pipe, as pv does, and looks at them only after several areas have followed.
func TestPagesGivenToAPipeNeverChange(t *testing.T) {
	const held = 32 << 10
	r, w := newPipe(t)
	heldR, heldW := newPipe(t)
	giver, buffer := newPageGiver(t, w)
	want := make([]byte, 5*areaSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	written := make(chan error, 1)
	go func() {
		defer w.Close()
		var err error
		sizes := []int{held, 1, pipeChunk, minGift - 1, minGift, pipeChunk + 1, 100, minRoom + 1, pipeChunk}
		for i, rest := 0, want; len(rest) > 0 && err == nil; i++ {
			size := min(sizes[i%len(sizes)], len(rest))
			if i == 50 {
				size = areaSize + 1
			}
			buffer, err = giver.swap(append(buffer, rest[:size]...))
			rest = rest[size:]
		}
		written <- err
	}()
	if n, err := unix.Splice(int(r.Fd()), nil, int(heldW.Fd()), nil, held, 0); n != held {
		t.Fatal(n, err)
	}
	heldW.Close()
	rest, _ := io.ReadAll(r)
	first, _ := io.ReadAll(heldR)
	if err := <-written; err != nil || !bytes.Equal(append(first, rest...), want) {
		t.Errorf("read %d and %d bytes that differ from the %d written: %v", len(first), len(rest), len(want), err)
	}
}

func TestGivingPagesToAClosedPipeFailsAsAWriteDoes(t *testing.T) {
	r, w := newPipe(t)
	giver, buffer := newPageGiver(t, w)
	r.Close()
	for range 2 {
		var err error
		if buffer, err = giver.swap(append(buffer, make([]byte, minGift)...)); !errors.Is(err, syscall.EPIPE) {
			t.Errorf("got %v", err)
		}
	}
}
