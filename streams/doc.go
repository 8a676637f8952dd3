// Package streams sends objects of any size to a group, or to one member, in constant memory.
//
// [Open] joins a channel on a bus. A sender calls [Node.Send] with an [io.Reader], or [Node.Create] for an
// [io.Writer]; each byte is multicast once. [Node.SendTo] and [Node.CreateTo] reach a single member, outside the
// ordered log. A receiver takes each [Offer] from [Node.Next], and declines it or accepts it as a [Reader].
// [Node.SaveTo] does that for a directory, and also fetches what it missed.
//
// # What arrives
//
// A Reader returns [io.EOF] only after the whole object has matched its size and SHA-256 digest. Until then its bytes
// are unverified. A sender that dies or gives up is an error, never an early end. Nothing is shared with the caller:
// Write and Read copy.
//
// # Who receives
//
// An object is offered to every other member whose Open, with [Config.Receive], returned before the send began.
// One that comes later, or is interrupted, can [Node.Fetch] what it lacks from a member that shares the object.
//
// # What an error says about delivery
//
// A [Report] has a result for each receiver. [Verified] and [AlreadyHad] are certain. A receiver that [Failed] after
// the last byte was sent may have the object all the same.
//
// # Slow receivers
//
// A transfer goes at the pace of its slowest receiver, and holds up no other transfer and no message. A receiver that
// makes no progress for [Options.Timeout] fails, and the rest go on.
package streams
