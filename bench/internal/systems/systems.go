// Package systems opens rmp and its peers, one to a file.
package systems

import (
	"github.com/hashicorp/raft"

	"github.com/rmp/rmp/bench/internal/member"
	"github.com/rmp/rmp/rpc"
)

// All are the systems that are linked into the driver, by the names that rows use.
var All = map[string]member.Open{
	"rmp":            openMessaging,
	"rmp-rpc":        openRPC(rpc.One),
	"rmp-rpc-direct": openRPC(rpc.Direct),
	"rmp-streams":    openStreams,
	"rmp-store":      openStore,
	"rmp-bridge-in":  withBroker(openBridgeIn),
	"rmp-bridge-out": withBroker(openBridgeOut),
	"udp":            openUDP,
	"udp-echo":       openUDPEcho,
	"raft":           openRaft(func() raft.LogStore { return &raftLog{} }),
	"raft-stock-log": openRaft(func() raft.LogStore { return raft.NewInmemStore() }),
	"nats":           withBroker(openNATS),
	"nats-pair":      withBroker(openNATSPair),
	"nats-request":   withBroker(openNATSRequest),
	"jetstream":      openJetStream,
	"jetstream-kv":   openJetStreamKV,
}
