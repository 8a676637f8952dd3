// Package frame is the format of messages inside the ring's packets.
//
// A packet's payload is one frame: a version byte, a kind byte and a body. The body of a
// packed frame is a series of records, each a uvarint of length<<2|type and then that many
// bytes. A subject record starts a run of messages; a message is a data record, after a
// header record if it has a header. A message too large for one packet is encoded as a
// packed frame of its own, and that is cut into fragment frames. A packed frame may begin
// with a guard record, which applies to all its messages.
package frame

import (
	"encoding/binary"
	"errors"
)

// Kind tells frames apart.
type Kind byte

const (
	KindPacked Kind = iota + 1
	KindFragment
	KindAbort // the sender gave up the message that it had begun
)

const (
	version    = 1
	prefixSize = 2

	// IndexBits is the width of a message's index within its frame.
	IndexBits = 12
	// MaxMessages is the most messages in one frame.
	MaxMessages = 1 << IndexBits
	// MaxData is the most bytes of data in one message.
	MaxData = 64 << 20
	// MaxHeader is the most bytes in one message's encoded header.
	MaxHeader = 64 << 10
	// maxFrame leaves room for the subject and the records' tags.
	maxFrame = MaxData + MaxHeader + 512
)

const (
	recordData = iota
	recordSubject
	recordHeader
	recordGuard

	typeBits = 2
	typeMask = 1<<typeBits - 1
	// maxTag is the longest tag of a record within MaxData.
	maxTag = 5
)

// ErrMalformed is any frame that this version cannot read.
var ErrMalformed = errors.New("malformed frame")

// KindOf returns a frame's kind, or zero if it is of another version.
func KindOf(frame []byte) Kind {
	if len(frame) < prefixSize || frame[0] != version {
		return 0
	}
	return Kind(frame[1])
}

func appendPrefix(dst []byte, kind Kind) []byte { return append(dst, version, byte(kind)) }

func appendTag(dst []byte, recordType, length int) []byte {
	return binary.AppendUvarint(dst, uint64(length<<typeBits|recordType))
}

// cutRecord splits off the first record. The type is negative if there is no whole one.
func cutRecord(b []byte) (recordType int, contents, rest []byte) {
	tag, n := binary.Uvarint(b)
	if n <= 0 || tag>>typeBits > uint64(len(b)-n) {
		return -1, nil, nil
	}
	end := n + int(tag>>typeBits)
	return int(tag & typeMask), b[n:end:end], b[end:]
}
