package wire

import (
	"cmp"
	"fmt"
	"net/netip"
)

// ProcessID is a process's IPv4 address and UDP port.
type ProcessID struct {
	IP   [4]byte
	Port uint16
}

// ProcessIDOf converts an IPv4 or IPv4-mapped address. Any other gives the zero ID.
func ProcessIDOf(a netip.AddrPort) ProcessID {
	ip := a.Addr().Unmap()
	if !ip.Is4() {
		return ProcessID{}
	}
	return ProcessID{IP: ip.As4(), Port: a.Port()}
}

func (p ProcessID) AddrPort() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4(p.IP), p.Port)
}

func (p ProcessID) String() string { return p.AddrPort().String() }
func (p ProcessID) IsZero() bool   { return p == ProcessID{} }

// RingID names one token list.
type RingID struct {
	Origin  ProcessID
	Counter uint32
}

// Epoch names one reformation, and the log that follows it.
type Epoch struct {
	Counter uint64
	Site    uint64 // boot of the reform site
}

// Compare orders epochs by counter, then by site.
func (e Epoch) Compare(o Epoch) int {
	if e.Counter != o.Counter {
		return cmp.Compare(e.Counter, o.Counter)
	}
	return cmp.Compare(e.Site, o.Site)
}

func (e Epoch) Less(o Epoch) bool { return e.Compare(o) < 0 }
func (e Epoch) String() string    { return fmt.Sprintf("%d.%x", e.Counter, e.Site) }
