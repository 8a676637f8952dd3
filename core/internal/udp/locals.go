package udp

import (
	"net"
	"net/netip"
	"strings"
)

// local is one of this host's IPv4 addresses.
type local struct {
	prefix netip.Prefix
	link   net.Interface
}

type locals []local

// localAddresses lists the IPv4 addresses of the interfaces that are up.
func localAddresses() (locals, error) {
	links, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	var found locals
	for _, link := range links {
		if link.Flags&net.FlagUp == 0 {
			continue
		}
		addrs, err := link.Addrs()
		if err != nil {
			continue // it has just been removed
		}
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().Is4() {
				found = append(found, local{prefix, link})
			}
		}
	}
	return found, nil
}

func (ls locals) linkOf(ip netip.Addr) (net.Interface, bool) {
	for _, l := range ls {
		// A loopback interface answers for all of its network, not only the address it lists.
		if l.prefix.Addr() == ip || l.link.Flags&net.FlagLoopback != 0 && l.prefix.Contains(ip) {
			return l.link, true
		}
	}
	return net.Interface{}, false
}

func (ls locals) advice() string {
	if len(ls) == 0 {
		return "no interface that is up has an IPv4 address"
	}
	choices := make([]string, len(ls))
	for i, l := range ls {
		choices[i] = l.prefix.Addr().String() + " (" + l.link.Name + ")"
	}
	return "try one of " + strings.Join(choices, ", ")
}
