package frame

import "encoding/binary"

const (
	guardLength = 1 + 8
	// GuardSize is what a guard adds to a frame.
	GuardSize = 1 + guardLength
)

// Guard names the grant of a lock that must still stand when a frame is ordered. The zero
// value is no guard.
type Guard struct {
	Lock  uint8
	Fence uint64
}

// Guard begins an empty frame with g, unless g is zero.
func (b *Builder) Guard(g Guard) {
	if g.Lock != 0 {
		out := appendTag(appendPrefix(b.bytes, KindPacked), recordGuard, guardLength)
		b.bytes = binary.BigEndian.AppendUint64(append(out, g.Lock), g.Fence)
	}
}

// GuardOf returns the guard of a frame that AppendRuns accepts.
func GuardOf(frame []byte) Guard {
	g, _ := cutGuard(frame[prefixSize:])
	return g
}

func cutGuard(body []byte) (Guard, []byte) {
	recordType, contents, rest := cutRecord(body)
	if recordType != recordGuard || len(contents) != guardLength || contents[0] == 0 {
		return Guard{}, body
	}
	return Guard{Lock: contents[0], Fence: binary.BigEndian.Uint64(contents[1:])}, rest
}
