package doctor

import (
	"encoding/binary"
	"net"
	"net/netip"
)

// link is an IPv4 address of an interface that is up.
type link struct {
	name   string
	prefix netip.Prefix
	mtu    int
	flags  net.Flags
}

// localLinks is empty in a sandbox that hides the interfaces.
func localLinks() (links []link) {
	interfaces, _ := net.Interfaces()
	for _, i := range interfaces {
		addrs, _ := i.Addrs()
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().Is4() && i.Flags&net.FlagUp != 0 {
				links = append(links, link{i.Name, prefix, i.MTU, i.Flags})
			}
		}
	}
	return links
}

func linkOf(links []link, ip netip.Addr) link {
	for _, l := range links {
		if l.prefix.Addr() == ip || ip.IsLoopback() && l.prefix.Contains(ip) {
			return l
		}
	}
	return link{}
}

func (l link) String() string { return l.name + " (" + l.prefix.Addr().String() + ")" }

// broadcast is the subnet's broadcast address, if it has one.
func (l link) broadcast() netip.Addr {
	if l.flags&net.FlagBroadcast == 0 || l.prefix.Bits() > 30 {
		return netip.Addr{}
	}
	ip := l.prefix.Addr().As4()
	binary.BigEndian.PutUint32(ip[:], binary.BigEndian.Uint32(ip[:])|^uint32(0)>>l.prefix.Bits())
	return netip.AddrFrom4(ip)
}

// routeTo finds the link that the system would use for an address. It sends nothing.
func routeTo(links []link, to netip.AddrPort) (link, error) {
	conn, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return link{}, err
	}
	defer conn.Close()
	return linkOf(links, conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()), nil
}
