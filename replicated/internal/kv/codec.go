package kv

import (
	"encoding/binary"
	"errors"
	"time"
)

var errMalformed = errors.New("malformed")

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, n)
	}
	return b
}

func appendText[T string | []byte](b []byte, text T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// A decoder reads fields in turn. After one that is cut short or over its limit, all read as zero.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) fail() { d.rest, d.failed = nil, true }

func (d *decoder) number() uint64 {
	if rest := d.rest; len(rest) > 0 && rest[0] < 0x80 {
		d.rest = rest[1:]
		return uint64(rest[0])
	}
	n, size := binary.Uvarint(d.rest)
	if size <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

func (d *decoder) upTo(limit uint64) uint64 {
	n := d.number()
	if n > limit {
		d.fail()
		return 0
	}
	return n
}

func (d *decoder) ttl() time.Duration { return time.Duration(d.upTo(uint64(MaxTTL))) }

func (d *decoder) take(n int) []byte {
	if n < 0 || n > len(d.rest) {
		d.fail()
		return nil
	}
	taken := d.rest[:n:n]
	d.rest = d.rest[n:]
	return taken
}

func (d *decoder) bytes(limit uint64) []byte { return d.take(int(d.upTo(limit))) }

// key points into the decoder's data, as bytes does.
func (d *decoder) key() string { return textOf(d.bytes(maxStoredKey)) }

func (d *decoder) finished() bool { return !d.failed && len(d.rest) == 0 }
