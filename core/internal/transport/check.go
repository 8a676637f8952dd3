package transport

import "fmt"

// MaxDatagram is the most that one UDP datagram carries over IPv4.
const MaxDatagram = 65507

// DatagramSize is the length of the train's first datagram, which is its longest.
func (t Train) DatagramSize() int {
	if t.Stride <= 0 {
		return len(t.Bytes)
	}
	return min(t.Stride, len(t.Bytes))
}

// Check reports what would stop any Network from opening c.
func (c Config) Check() error {
	if ip := c.Bind.Addr(); !ip.Is4() || ip.IsUnspecified() || ip.IsMulticast() {
		return fmt.Errorf("cannot bind %v: give the IPv4 address of one interface, such as 127.0.0.1", ip)
	}
	if ip := c.Group.Addr(); ip.IsValid() && (!ip.Is4() || !ip.IsMulticast() || c.Group.Port() == 0) {
		return fmt.Errorf("cannot use %v as a group: give an IPv4 multicast address and a port, such as 239.192.0.1:7400", c.Group)
	}
	return CheckTTL(c.TTL)
}

// CheckTTL refuses a time to live that an IP header cannot hold.
func CheckTTL(ttl int) error {
	if ttl < 0 || ttl > 255 {
		return fmt.Errorf("TTL %d is outside 0 to 255", ttl)
	}
	return nil
}
