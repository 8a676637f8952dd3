// Package blocks frames a stream so that its reader gets no damaged byte, and cannot take a part for the whole.
//
// Each block is a length (4 bytes, big-endian), a CRC-32C (4) and that many bytes. The checksum runs over the
// lengths and bytes of all the blocks so far, so none can be moved or left out. An empty block ends the stream.
package blocks

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
)

const (
	headerSize = 8
	maxBlock   = 256 << 10
)

// ErrDamaged means that a stream is cut short, or fails a checksum.
var ErrDamaged = errors.New("damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func extend(sum uint32, header, body []byte) uint32 {
	return crc32.Update(crc32.Update(sum, castagnoli, header[:4]), castagnoli, body)
}

// Write frames all that fill writes. It reports w's error even if fill ignores it.
func Write(w io.Writer, fill func(io.Writer) error) error {
	b := &writer{to: w, block: make([]byte, headerSize, 4<<10)}
	if err := fill(b); err != nil {
		return err
	}
	if len(b.block) > headerSize {
		b.flush()
	}
	b.flush()
	return b.err
}

type writer struct {
	to    io.Writer
	block []byte
	sum   uint32
	err   error
}

func (b *writer) Write(p []byte) (written int, err error) {
	for written < len(p) && b.err == nil {
		n := min(len(p)-written, headerSize+maxBlock-len(b.block))
		b.block, written = append(b.block, p[written:written+n]...), written+n
		if len(b.block) == headerSize+maxBlock {
			b.flush()
		}
	}
	return written, b.err
}

func (b *writer) flush() {
	binary.BigEndian.PutUint32(b.block, uint32(len(b.block)-headerSize))
	b.sum = extend(b.sum, b.block, b.block[headerSize:])
	binary.BigEndian.PutUint32(b.block[4:], b.sum)
	if b.err == nil {
		_, b.err = b.to.Write(b.block)
	}
	b.block = b.block[:headerSize]
}

// Read gives a stream's contents to use, and then checks whatever use left unread. A fault of the stream comes
// before use's own error, which it probably caused.
func Read(r io.Reader, use func(io.Reader) error) error {
	b := &reader{from: r}
	err := use(b)
	if err == nil {
		_, err = io.Copy(io.Discard, b)
	}
	if b.err != nil && !b.ended {
		return b.err
	}
	return err
}

type reader struct {
	from          io.Reader
	block, unread []byte
	sum           uint32
	ended         bool
	err           error
}

func (b *reader) Read(p []byte) (int, error) {
	if len(b.unread) == 0 && b.err == nil {
		b.err = b.next()
	}
	if b.err != nil {
		return 0, b.err
	}
	n := copy(p, b.unread)
	b.unread = b.unread[n:]
	return n, nil
}

func (b *reader) next() error {
	var header [headerSize]byte
	if err := b.fill(header[:]); err != nil {
		return err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > maxBlock {
		return fmt.Errorf("%w: a block claims %d bytes", ErrDamaged, size)
	}
	b.block = append(b.block[:0], make([]byte, size)...)
	if err := b.fill(b.block); err != nil {
		return err
	}
	if b.sum = extend(b.sum, header[:], b.block); b.sum != binary.BigEndian.Uint32(header[4:]) {
		return fmt.Errorf("%w: a block fails its checksum", ErrDamaged)
	}
	if b.unread, b.ended = b.block, size == 0; b.ended {
		return io.EOF
	}
	return nil
}

func (b *reader) fill(p []byte) error {
	_, err := io.ReadFull(b.from, p)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: it is cut short", ErrDamaged)
	}
	return err
}
