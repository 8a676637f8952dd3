package frame

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// AppendField adds a field to an encoded header: name, then value, each after its length
// as a uvarint.
func AppendField(header []byte, name, value string) []byte {
	header = append(binary.AppendUvarint(header, uint64(len(name))), name...)
	return append(binary.AppendUvarint(header, uint64(len(value))), value...)
}

// CutField splits off a header's first field, if it has a whole one.
func CutField(header []byte) (name, value, rest []byte, ok bool) {
	if name, rest, ok = cutText(header); ok {
		value, rest, ok = cutText(rest)
	}
	return name, value, rest, ok
}

func cutText(b []byte) (text, rest []byte, ok bool) {
	length, n := binary.Uvarint(b)
	if n <= 0 || length > uint64(len(b)-n) {
		return nil, nil, false
	}
	return b[n : n+int(length)], b[n+int(length):], true
}

// CheckHeader says what is wrong with an encoded header, if anything.
func CheckHeader(header []byte) error {
	if len(header) > MaxHeader {
		return fmt.Errorf("the header has %d bytes; the limit is %d", len(header), MaxHeader)
	}
	for len(header) > 0 {
		name, _, rest, ok := CutField(header)
		if !ok {
			return ErrMalformed
		}
		if len(name) == 0 {
			return errors.New("a header field has no name")
		}
		for _, c := range name {
			if c <= ' ' || c > '~' || c == ':' {
				return fmt.Errorf("header name %.64q must be visible ASCII without a colon", name)
			}
		}
		header = rest
	}
	return nil
}
