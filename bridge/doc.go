// Package bridge lets NATS clients and services take part in a group.
//
// [Start] connects a member's bus to a NATS connection. Clients in any language then use these
// subjects, where rmp.GROUP is [Config.Prefix]:
//
//	rmp.GROUP.pub.SUBJECT   publish into the group
//	rmp.GROUP.msg.SUBJECT   the group's messages, in its order
//	rmp.GROUP.rpc.METHOD    call a method
//	rmp.GROUP.kv.get.KEY    the store; also put, del, list and watch
//	rmp.GROUP.obj.send.NAME stream an object from a JetStream object store to the group
//
// Each of the group's messages has a header such as "Rmp-Origin: 1042 rmp.GROUP till": its
// position, the prefix and its sender.
//
// Any number of members can run a bridge, all with the same Config. One of them, the holder
// of [Config.Lock], forwards messages, and another takes over when it fails. All answer requests.
//
// # What can be lost
//
// With core NATS, a message crosses at most once. Those sent while NATS is down, or between
// a bridge's death and the takeover, are lost.
//
// With [Config.JetStream], in a quorum group, each crosses once and in order, across the
// death of a bridge and outages of NATS, for as long as one bridge stays in the group and
// [Config.Buffer] holds what waits. While no bridge runs, messages from NATS wait in their
// stream, and the group's messages are lost to NATS; the next one that arrives says so.
// After the last bridge is killed, those that it had only just brought in come again.
package bridge
