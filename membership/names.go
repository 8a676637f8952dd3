package membership

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"strings"

	"github.com/rmp/rmp/core"
)

// Config describes a process's part in a group. Only Group is required. Beyond what
// [core.Config] says of each field, Name defaults to a random one, Multicast to
// MulticastAddr(Group), and Peers may hold DNS names, which are looked up again and again.
type Config = core.Config

// The types that a Group shares with its ring.
type (
	// View is who is in a group at one point in its order.
	View = core.View
	// Member is one process in a view.
	Member = core.Member
	// MemberID identifies a member from when it joins until it stops.
	MemberID = core.MemberID
	// Key is a group's secret. See [core.GenerateKey] and [core.ParseKey].
	Key = core.Key
)

// The ports that names pick from lie below those that systems hand out to clients.
const (
	firstPort = 20_000
	portCount = 10_000
)

// MulticastAddr is the address that a group's name picks: in 239.192.0.0/14, with a port
// from 20000 to 29999.
func MulticastAddr(group string) netip.AddrPort {
	sum := sha256.Sum256([]byte("rmp group " + group))
	ip := netip.AddrFrom4([4]byte{239, 192 | sum[0]&3, sum[1], sum[2]})
	return netip.AddrPortFrom(ip, uint16(firstPort+binary.BigEndian.Uint32(sum[3:])%portCount))
}

func withDefaults(cfg Config) Config {
	if cfg.Name == "" {
		cfg.Name = "member-" + strings.ToLower(rand.Text()[:8])
	}
	if cfg.Multicast == "" {
		cfg.Multicast = MulticastAddr(cfg.Group).String()
	}
	return cfg
}
