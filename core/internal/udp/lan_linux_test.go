package udp

import (
	"errors"
	"net/netip"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rmp/rmp/core/internal/transport"
	tt "github.com/rmp/rmp/core/internal/transport/transporttest"
	"github.com/rmp/rmp/internal/netns"
)

func newLAN(t *testing.T, hosts int) *netns.LAN {
	lan, err := netns.NewLAN(hosts)
	if errors.Is(err, netns.ErrUnavailable) {
		t.Skip(err)
	}
	must(t, err)
	t.Cleanup(func() { must(t, lan.Close()) })
	return lan
}

// joinOn joins the group from one of a host's addresses.
func joinOn(t *testing.T, h *netns.Host, network transport.Network, addr netip.Addr) *tt.Peer {
	onHost := networkFunc(func(cfg transport.Config) (conn transport.Conn, err error) {
		err = h.Do(func() error {
			conn, err = network.Open(cfg)
			return err
		})
		return conn, err
	})
	p := tt.Open(t, onHost, transport.Config{Bind: netip.AddrPortFrom(addr, 0), Group: tt.Group, TTL: 1})
	must(t, p.Info().MulticastErr)
	return p
}

func TestMembersAcrossALAN(t *testing.T) {
	lan := newLAN(t, 2)
	here, there := lan.Hosts[0], lan.Hosts[1]
	exchange := func(t *testing.T, network transport.Network) {
		a, neighbour, far := joinOn(t, here, network, here.Addr), joinOn(t, here, network, here.Addr), joinOn(t, there, network, there.Addr)
		offload := a.Info().Offload
		for _, stride := range []int{1400, 1472, 1473} { // the last needs IP fragments
			sent := a.SendTrains(tt.Numbered(tt.Group, 70_000, stride))
			neighbour.Expect(sent)
			far.Expect(sent)
		}
		a.Expect(far.Say(tt.Group, "the first that it hears"))
		if info := a.Info(); info.Offload != offload || info.SendErrors > 0 {
			t.Errorf("%+v", info)
		}
	}
	onEveryPath(t, exchange)
	must(t, lan.SplitOffload())
	onEveryPath(t, exchange)
}

func TestTrafficUsesTheInterfaceBound(t *testing.T) {
	lan := newLAN(t, 2)
	here, there, loopback := lan.Hosts[0], lan.Hosts[1], tt.Loopback.Addr()
	wired, far := joinOn(t, here, Network{}, here.Addr), joinOn(t, there, Network{}, there.Addr)
	local, alsoLocal := joinOn(t, here, Network{}, loopback), joinOn(t, here, Network{}, loopback)
	if a, b := wired.Info().Interface, local.Info().Interface; a != netns.Interface || b != "lo" {
		t.Errorf("the interfaces are %q and %q", a, b)
	}
	for range 2 {
		alsoLocal.Expect(local.Say(tt.Group, "on loopback"))
		wired.Expect(far.Say(tt.Group, "from the wire"))
		far.Expect(wired.Say(tt.Group, "to the wire"))
		local.Expect(alsoLocal.Say(tt.Group, "on loopback again"))
	}
}

func TestANarrowPathDoesNotCostOffload(t *testing.T) {
	lan := newLAN(t, 2)
	here, there := lan.Hosts[0], lan.Hosts[1]
	narrow := exec.Command("ip", "route", "add", there.Addr.String(), "dev", netns.Interface, "mtu", "1200")
	must(t, here.Start(narrow))
	must(t, narrow.Wait())
	a, b := joinOn(t, here, Network{}, here.Addr), joinOn(t, there, Network{}, there.Addr)
	offload := a.Info().Offload
	b.Expect(a.SendTrains(tt.Numbered(b.Addr, 14_000, 1400)))
	if info := a.Info(); info.Offload != offload || info.SendErrors > 0 {
		t.Errorf("%+v", info)
	}
}

func TestARefusalCrossesTheLAN(t *testing.T) {
	lan := newLAN(t, 2)
	a, dead := joinOn(t, lan.Hosts[0], Network{}, lan.Hosts[0].Addr), joinOn(t, lan.Hosts[1], Network{}, lan.Hosts[1].Addr)
	must(t, dead.Close())
	a.SendTrains(tt.Numbered(dead.Addr, 14_000, 1400))
	if got := tt.Next(t, a.Refusals); got != dead.Addr {
		t.Errorf("refused by %v, want %v", got, dead.Addr)
	}
}

func TestSendDropsRatherThanWaitForAJammedLink(t *testing.T) {
	lan := newLAN(t, 2)
	must(t, lan.Shape(8000)) // at this rate, waiting would take a quarter of an hour
	a, b := joinOn(t, lan.Hosts[0], Network{}, lan.Hosts[0].Addr), joinOn(t, lan.Hosts[1], Network{}, lan.Hosts[1].Addr)
	must(t, a.Conn.(*nativeConn).sender.setOption(unix.SOL_SOCKET, unix.SO_SNDBUF, 1<<15))
	a.SendTrains(tt.Numbered(b.Addr, 1<<20, 1400))
	if info := a.Info(); info.SendErrors == 0 {
		t.Errorf("%+v", info)
	}
	a.Expect(b.Say(a.Addr, "the other way is clear"))
}
