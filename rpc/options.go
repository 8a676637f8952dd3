package rpc

import (
	"cmp"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/rpc/internal/envelope"
)

// Options shape one call.
type Options struct {
	// To says who runs the call. The default is One for Call, and All for Replies and Gather.
	To Target
	// Once forbids giving the call to a second member when the first may have run it.
	Once bool
	// Header reaches the handler and its middleware. It holds up to 32 KiB.
	Header messaging.Header
}

// A Target says who runs a call.
type Target struct {
	chosen bool
	mode   envelope.Mode
	member string
	lock   int
}

var (
	// One is the method's holder: of the members that serve it, the one that has for longest. The next takes
	// over when it fails or stops serving.
	One = Target{chosen: true, mode: envelope.Mode_MODE_ONE}
	// Any is the member that has the fewest calls from this caller's contact under way. Equals take turns.
	Any = Target{chosen: true, mode: envelope.Mode_MODE_ANY}
	// All is every member that serves the method at the call's place in the order.
	All = Target{chosen: true, mode: envelope.Mode_MODE_ALL}
	// Direct is the caller's contact, or the caller itself if it is a member; or Any, if that one does not serve
	// the method. The call skips the log, so it has no place in the order, and takes a single round trip.
	// It suits handlers that only read, that wait for long, or that order and deduplicate their own work.
	Direct = Target{chosen: true, mode: envelope.Mode_MODE_DIRECT}
)

// Member is the member with this name.
func Member(name string) Target {
	return Target{chosen: true, mode: envelope.Mode_MODE_MEMBER, member: name}
}

// Holder is the member that holds one of the group's locks, such as a handler: see [membership.Group.Lock].
func Holder(lock int) Target {
	return Target{chosen: true, mode: envelope.Mode_MODE_HOLDER, lock: lock}
}

// request checks a call and describes it.
func (o Options) request(method string, body []byte, fallback Target) (*envelope.Call, error) {
	to := cmp.Or(o.To, fallback)
	call := &envelope.Call{Method: []byte(method), Mode: to.mode, Member: []byte(to.member), Lock: uint32(to.lock), Once: o.Once}
	headerSize := 0
	for name, value := range o.Header.All() {
		call.Header = append(call.Header, []byte(name), []byte(value))
		headerSize += len(name) + len(value) + 4
	}
	switch err := checkMethod(method); {
	case err != nil:
		return nil, notRun(Invalid, "%v", err)
	case len(body) > MaxBody:
		return nil, notRun(TooLarge, "the request has %d bytes, and the limit is %d MiB", len(body), MaxBody>>20)
	case headerSize > maxHeader:
		return nil, notRun(TooLarge, "the header has %d bytes, and the limit is %d KiB", headerSize, maxHeader>>10)
	case len(to.member) > maxName:
		return nil, notRun(NoMember, "no member has a name of %d bytes", len(to.member))
	case to.mode == envelope.Mode_MODE_HOLDER && (to.lock < 1 || to.lock > membership.MaxLock):
		return nil, notRun(Invalid, "locks are numbered from 1 to %d", membership.MaxLock)
	}
	return call, nil
}

func headerOf(call *envelope.Call) (header messaging.Header) {
	for fields := call.Header; len(fields) >= 2; fields = fields[2:] {
		header = header.With(string(fields[0]), string(fields[1]))
	}
	return header
}
