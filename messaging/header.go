package messaging

import (
	"iter"
	"slices"

	"github.com/rmp/rmp/messaging/internal/frame"
)

// Header is a message's named values, in order. The zero value is empty.
//
// A name is visible ASCII without a colon, is case-sensitive, and may repeat. A value is
// any bytes. A Header never changes, so one can be built once and sent many times. The
// Header of a delivered message is valid for as long as its Data.
type Header struct{ encoded []byte }

// With returns h with one more field. A bad name is reported when the message is sent.
func (h Header) With(name, value string) Header {
	return Header{frame.AppendField(slices.Clip(h.encoded), name, value)}
}

// Get returns the first value of a name, or "" if there is none.
func (h Header) Get(name string) string {
	for n, value := range h.fields {
		if string(n) == name {
			return string(value)
		}
	}
	return ""
}

// All yields each name and value.
func (h Header) All() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for name, value := range h.fields {
			if !yield(string(name), string(value)) {
				return
			}
		}
	}
}

// IsZero reports whether h has no fields.
func (h Header) IsZero() bool { return len(h.encoded) == 0 }

func (h Header) fields(yield func(name, value []byte) bool) {
	name, value, rest, ok := frame.CutField(h.encoded)
	for ok && yield(name, value) {
		name, value, rest, ok = frame.CutField(rest)
	}
}
