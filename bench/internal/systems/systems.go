// Package systems opens rmp and its peers, one to a file.
package systems

import "github.com/rmp/rmp/bench/internal/member"

// All are the systems that are linked into the driver, by the names that rows use.
var All = map[string]member.Open{
	"rmp":      openMessaging,
	"udp":      openUDP,
	"udp-echo": openUDPEcho,
	"raft":     openRaft,
}
