package streams

import (
	"hash/maphash"
	"io"
)

// minHalved is the size from which a second reading at the end would leave the link idle for milliseconds.
const minHalved = 16 << 20

// halves reads a file a second time while it is being sent: its back half beside the front, and then the front beside
// the back. So each byte is read once before the sender passes the middle, and once after. If the readings agree, what
// was sent is what the file held at that moment.
type halves struct {
	file        io.ReaderAt
	start, size int64 // of the front
	untilMiddle int64

	beside        *io.SectionReader // the half that is not being sent
	sent, checked maphash.Hash
	front, back   uint64 // the sums of the first readings
	buffer        []byte
}

func newHalves(file io.ReaderAt, start, end int64) *halves {
	size := (end - start + 1) / 2
	h := &halves{
		file: file, start: start, size: size, untilMiddle: size,
		beside: io.NewSectionReader(file, start+size, end-start-size), buffer: make([]byte, 64<<10),
	}
	h.checked.SetSeed(h.sent.Seed())
	return h
}

// limit keeps a read from crossing the middle.
func (h *halves) limit(p []byte) []byte {
	if h.untilMiddle > 0 {
		return p[:min(int64(len(p)), h.untilMiddle)]
	}
	return p
}

// follow takes what was just read for sending, and reads as much of the other half.
func (h *halves) follow(sent []byte) error {
	_, _ = h.sent.Write(sent)
	if err := h.check(io.LimitReader(h.beside, int64(len(sent)))); err != nil || h.untilMiddle == 0 {
		return err
	}
	if h.untilMiddle -= int64(len(sent)); h.untilMiddle == 0 {
		h.front, h.back = h.sent.Sum64(), h.checked.Sum64()
		h.sent.Reset()
		h.checked.Reset()
		h.beside = io.NewSectionReader(h.file, h.start, h.size)
	}
	return nil
}

func (h *halves) check(r io.Reader) error {
	_, err := io.CopyBuffer(&h.checked, r, h.buffer)
	return err
}

// compare follows the end of the file.
func (h *halves) compare() error {
	if err := h.check(h.beside); err != nil {
		return err
	}
	if h.checked.Sum64() != h.front || h.sent.Sum64() != h.back {
		return errChanged
	}
	return nil
}
