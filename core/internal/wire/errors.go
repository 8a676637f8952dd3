package wire

import "errors"

// Every error from Decode matches one of these.
var (
	ErrMalformed   = errors.New("wire: malformed packet")
	ErrVersion     = errors.New("wire: not protocol version 3")
	ErrUnsupported = errors.New("wire: unsupported packet type or option")
	ErrChecksum    = errors.New("wire: wrong checksum")
)

// malformed is an ErrMalformed with a reason. Being constant, it lets a flood of bad
// packets be refused without allocating.
type malformed string

func (m malformed) Error() string { return ErrMalformed.Error() + ": " + string(m) }
func (m malformed) Unwrap() error { return ErrMalformed }

const (
	errTruncated      malformed = "truncated"
	errTrailing       malformed = "bytes after the body"
	errOptionLength   malformed = "option of the wrong length"
	errOptionRepeated malformed = "repeated option"
	errOptionMissing  malformed = "a required option is missing"
	errTooLong        malformed = "string over its limit"
	errTooMany        malformed = "count over its limit"
	errName           malformed = "unterminated name"
	errService        malformed = "invalid QoS or handler"
	errSegment        malformed = "segment does not fit its packet"
	errRole           malformed = "invalid role"
	errOp             malformed = "invalid operation"
	errCause          malformed = "invalid cause"
	errVerdict        malformed = "invalid verdict"
	errNonMember      malformed = "non-member in the token list"
	errMemberRepeated malformed = "repeated member"
	errLock           malformed = "invalid lock number"
	errLockMember     malformed = "lock names no member"
)
