package udp

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rmp/rmp/core/internal/transport"
	tt "github.com/rmp/rmp/core/internal/transport/transporttest"
)

var onLoopback = transport.Config{Bind: tt.Loopback}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// offloadingPair returns a sender with offload, its insides, and a receiver.
func offloadingPair(t *testing.T) (*tt.Peer, *sender, *tt.Peer) {
	a, b := tt.Open(t, Network{}, onLoopback), tt.Open(t, Network{}, onLoopback)
	if !a.Info().Offload {
		t.Skip("this kernel has no UDP offload")
	}
	return a, a.Conn.(*nativeConn).sender, b
}

func TestRefusals(t *testing.T) {
	needNamespace(t)
	tt.Refusals(t, Network{})
}

func TestSteadyStateAllocatesNothing(t *testing.T) {
	tt.NoAllocation(t, Network{})
	tt.NoAllocation(t, paths["no offload"])
}

func TestTrainsGoInOrderInOneCall(t *testing.T) {
	a, inner, b := offloadingPair(t)
	var calls [][]int
	sendmmsg := inner.sendmmsg
	inner.sendmmsg = func(headers []mmsghdr) (int, unix.Errno) {
		var lengths []int
		for _, h := range headers {
			lengths = append(lengths, int(h.Iov.Len))
		}
		calls = append(calls, lengths)
		return sendmmsg(headers)
	}
	b.Expect(a.SendTrains(tt.Numbered(b.Addr, 70_000, 1400), tt.Numbered(b.Addr, 7, 7), tt.Numbered(b.Addr, 650, 10)))
	if want := []int{46 * 1400, 4 * 1400, 7, 640, 10}; len(calls) != 1 || !slices.Equal(calls[0], want) {
		t.Errorf("sent %v, want one call of %v", calls, want)
	}
}

func TestATrainArrivesWholeUnlessOffloadIsOff(t *testing.T) {
	a, _, _ := offloadingPair(t)
	for off, want := range map[bool]int{false: 14_000, true: 1400} {
		b := tt.OpenIdle(t, Network{}, transport.Config{Bind: tt.Loopback, NoOffload: off})
		lengths := make(chan int, 10)
		b.Start(tt.HandlerFunc(func(trains []transport.Train, _ bool) { lengths <- len(trains[0].Bytes) }))
		a.SendTrains(tt.Numbered(b.Addr, 14_000, 1400))
		if got := tt.Next(t, lengths); got != want || b.Info().Offload == off {
			t.Errorf("NoOffload %v: a train of %d bytes, want %d; Info says %v", off, got, want, b.Info().Offload)
		}
	}
}

func TestSendSucceedsWhenOffloadFails(t *testing.T) {
	failWith := func(errno unix.Errno) func(*testing.T, *sender) {
		return func(_ *testing.T, s *sender) {
			sendmmsg := s.sendmmsg
			s.sendmmsg = func(headers []mmsghdr) (int, unix.Errno) {
				if headers[0].Controllen > 0 {
					return 0, errno
				}
				return sendmmsg(headers[:1])
			}
		}
	}
	for name, c := range map[string]struct {
		sabotage     func(*testing.T, *sender)
		keepsOffload bool
	}{
		// The kernel refuses to segment for a socket without checksums.
		"EINVAL": {keepsOffload: true, sabotage: func(t *testing.T, s *sender) {
			must(t, s.socket.set(unix.SOL_SOCKET, unix.SO_NO_CHECK, 1))
		}},
		"EIO":      {sabotage: failWith(unix.EIO)},
		"EMSGSIZE": {sabotage: failWith(unix.EMSGSIZE), keepsOffload: true},
	} {
		t.Run(name, func(t *testing.T) {
			a, inner, b := offloadingPair(t)
			c.sabotage(t, inner)
			for range 2 {
				b.Expect(a.SendTrains(tt.Numbered(b.Addr, 5, 5), tt.Numbered(b.Addr, 100_001, 1400), tt.Numbered(b.Addr, 30, 10)))
				if info := a.Info(); info.Offload != c.keepsOffload || info.SendErrors != 0 {
					t.Fatalf("%+v", info)
				}
			}
		})
	}
}

func TestABadDestinationDoesNotCostOffload(t *testing.T) {
	a, _, _ := offloadingPair(t)
	a.SendTrains(tt.Numbered(tt.Loopback, 30, 10)) // port 0 also gives EINVAL
	if info := a.Info(); !info.Offload || info.SendErrors == 0 {
		t.Errorf("%+v", info)
	}
}

func TestOwnMulticastsNeverReachTheSocket(t *testing.T) {
	needNamespace(t)
	a := tt.OpenIdle(t, Network{}, transport.Config{Bind: tt.Loopback, Group: tt.Group})
	samePort := netip.AddrPortFrom(a.Addr.Addr().Next(), a.Addr.Port())
	b := tt.Open(t, Network{}, transport.Config{Bind: samePort, Group: tt.Group})
	b.Expect(a.SendTrains(tt.Numbered(tt.Group, 3000, 1000)))
	group := a.Conn.(*nativeConn).receiver.sources[groupSource].socket
	if n, _, err := unix.Recvfrom(int(group), make([]byte, 1), 0); !errors.Is(err, unix.EAGAIN) {
		t.Errorf("the socket held %d bytes (%v)", n, err)
	}
	a.Start(a)
	a.Expect(b.Say(tt.Group, "same port, other address"))
}

func TestAClampedBufferIsReported(t *testing.T) {
	text, err := os.ReadFile("/proc/sys/net/core/rmem_max")
	if err != nil {
		t.Skip(err)
	}
	limit, err := strconv.Atoi(strings.TrimSpace(string(text)))
	must(t, err)
	runtime.LockOSThread() // and the thread, without its privileges, ends with the test
	must(t, unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &new([2]unix.CapUserData)[0]))
	for _, openOn := range []opener{openNative, openPortable} {
		for _, want := range []int{limit / 2, limit + 4096} {
			conn, err := open(onLoopback, want, openOn)
			must(t, err)
			if info := conn.Info(); info.ReceiveBuffer != min(want, limit) || info.Clamped != (want > limit) {
				t.Errorf("asking for %d under a limit of %d gave %+v", want, limit, info)
			}
			must(t, conn.Close())
		}
	}
}

func TestUnicastWorksWhenTheGroupCannotBeJoined(t *testing.T) {
	needNamespace(t)
	squatter, err := newSocket(func(s socket) error { return s.bind(tt.Group) })
	must(t, err)
	defer squatter.close()
	onEveryPath(t, func(t *testing.T, network transport.Network) {
		a, b := tt.Open(t, network, transport.Config{Bind: tt.Loopback, Group: tt.Group}), tt.Open(t, network, onLoopback)
		if info := a.Info(); info.Multicast || !errors.Is(info.MulticastErr, unix.EADDRINUSE) {
			t.Errorf("%+v", info)
		}
		a.Expect(b.Say(a.Addr, "still here"))
	})
}

func TestEmptyDatagramsAreIgnored(t *testing.T) {
	onEveryPath(t, func(t *testing.T, network transport.Network) {
		a, b := tt.Open(t, network, onLoopback), tt.Open(t, network, onLoopback)
		plain, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(a.Addr))
		must(t, err)
		defer plain.Close()
		_, err = plain.Write(nil)
		must(t, err)
		a.Expect(b.Say(a.Addr, "something"))
	})
}

func TestCloseFreesEveryDescriptor(t *testing.T) {
	needNamespace(t)
	descriptors := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(entries)
	}
	onEveryPath(t, func(t *testing.T, network transport.Network) {
		before := descriptors()
		for range 10 {
			p := tt.Open(t, network, transport.Config{Bind: tt.Loopback, Group: tt.Group})
			if _, err := network.Open(transport.Config{Bind: p.Addr}); err == nil {
				t.Fatal("bound twice")
			}
			must(t, p.Close())
		}
		if after := descriptors(); after > before {
			t.Errorf("%d descriptors became %d", before, after)
		}
	})
}
