package netns

import "fmt"

// SplitOffload makes hosts cut UDP super-packets into datagrams before the wire, as a real
// network card does. Without it, they cross the switch whole. It cannot be undone.
func (l *LAN) SplitOffload() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.split {
		return nil
	}
	for _, h := range l.Hosts {
		if err := h.ns.run("", "ethtool", "-K", Interface, "tx-udp-segmentation", "off"); err != nil {
			return err
		}
	}
	l.split = true
	return nil
}

// Shape limits every link to so many bits a second each way; 0 lifts the limit. A link
// queues 50 ms of traffic, or 256 KiB if that is more, and drops the rest.
func (l *LAN) Shape(bitsPerSecond uint64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	command := "qdisc delete dev %s root"
	if bitsPerSecond > 0 {
		bytesPerMilli := bitsPerSecond / 8 / 1000
		burst := max(2*bytesPerMilli, 10<<10) // enough to ride out a late timer, and for a jumbo frame
		queue := max(50*bytesPerMilli, 256<<10)
		command = "qdisc replace dev %s root " + fmt.Sprintf("tbf rate %dbit burst %d limit %d", bitsPerSecond, burst, queue)
	} else if !l.shaped {
		return nil
	}
	if err := l.atBothEnds("tc", command); err != nil {
		return err
	}
	l.shaped = bitsPerSecond > 0
	return nil
}

// SetMTU sets the MTU of every link.
func (l *LAN) SetMTU(mtu int) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.atBothEnds("ip", "link set dev %s mtu "+fmt.Sprint(mtu))
}

// atBothEnds runs a command for each end of each link, with the device's name for its %s.
func (l *LAN) atBothEnds(tool, command string) error {
	var ports []string
	for _, h := range l.Hosts {
		if err := h.ns.batch(tool, fmt.Sprintf(command, Interface)); err != nil {
			return err
		}
		ports = append(ports, fmt.Sprintf(command, h.port))
	}
	return l.bridge.batch(tool, ports...)
}
