package rpc

import (
	"fmt"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/rmp/rmp/rpc/internal/session"
)

// Limits.
const (
	// MaxBody bounds a request or a reply.
	MaxBody = 64 << 20
	// MaxCalls is how many calls one Client has under way. Further calls wait.
	MaxCalls = 1024
	// MaxSessions is how many Clients a group has.
	MaxSessions = session.Max
)

const (
	maxName      = 255
	maxMethods   = 1024 // of one member
	maxHeader    = 32 << 10
	maxCall      = maxHeader + 8<<10 // a header, and the rest of what describes a call
	maxErrorText = 8 << 10

	// maxPending bounds, each by itself, the bytes of the calls that a member is relaying, has yet to send,
	// and has yet to finish running. A call counts as its body and callOverhead.
	maxPending   = 512 << 20
	callOverhead = 1 << 10
	// maxCached bounds the replies that a member keeps for callers that may ask again.
	maxCached = 256 << 20
	// A reply above largeReply is released at once. A smaller one waits for the next call in its slot.
	largeReply = 4 << 10

	// sessionLife is how long a session outlasts its caller's last contact, at least.
	sessionLife = time.Minute
)

func checkMethod(name string) error {
	if name == "" || len(name) > maxName {
		return fmt.Errorf("a method's name takes 1 to %d bytes, not %d", maxName, len(name))
	}
	for _, r := range name {
		if r == utf8.RuneError || r == ' ' || !unicode.IsPrint(r) {
			return fmt.Errorf("method name %q is not visible UTF-8 without spaces", name)
		}
	}
	return nil
}
