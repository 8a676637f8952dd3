// Package rpc calls methods on a group: on one member, on a named one, or on all that serve the method.
//
// A member serves methods with a [Server]. A [Client] calls them, either from a member ([NewClient]) or from a
// process that never joins the group ([Dial]). Such a client talks to one member, its contact, and moves to
// another by itself when that one fails. [Handle] and [Call] carry protobuf messages instead of bytes.
//
// # Order
//
// A call goes through the group's log, so it has one place among the group's other calls and messages.
// A [Method] that is Ordered runs its calls in that order, one at a time; others run concurrently.
// [Direct] calls skip the log.
//
// # How often a call runs
//
// No member runs a call twice, whatever is lost, repeated or sent again. If the member that runs a call or the
// caller's contact fails before the reply arrives, a call for one member goes to another, with the same
// [Request.ID] and with [Request.Retry] set. The first may have done none, some or all of the work, and if it
// was only cut off, may still be doing it. [Options.Once] fails such a call with [MemberFailed] instead.
//
// An error that matches [ErrNotRun] means that no handler ran or will run. With a code that a handler
// returned, or [Panicked], one did. After any other error, it is unknown.
//
// # Who owns the bytes
//
// A caller may reuse its request once the call returns, and owns the reply. A handler owns the request's body,
// and must not change its reply after returning it.
package rpc
