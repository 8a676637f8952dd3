package udp

import (
	"net/netip"
	"runtime"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/rmp/rmp/core/internal/transport"
	tt "github.com/rmp/rmp/core/internal/transport/transporttest"
	"github.com/rmp/rmp/internal/netns"
)

func TestMain(m *testing.M) {
	_ = netns.Enter()
	goleak.VerifyTestMain(m)
}

func needNamespace(t *testing.T) {
	t.Helper()
	if !netns.Inside() {
		t.Skip("needs a network namespace")
	}
}

type networkFunc func(transport.Config) (transport.Conn, error)

func (f networkFunc) Open(cfg transport.Config) (transport.Conn, error) { return f(cfg) }

var paths = map[string]transport.Network{
	"native": Network{},
	"no offload": networkFunc(func(cfg transport.Config) (transport.Conn, error) {
		cfg.NoOffload = true
		return Network{}.Open(cfg)
	}),
	"portable": networkFunc(func(cfg transport.Config) (transport.Conn, error) {
		return open(cfg, BufferSize, openPortable)
	}),
}

func onEveryPath(t *testing.T, test func(*testing.T, transport.Network)) {
	for name, network := range paths {
		t.Run(name, func(t *testing.T) { test(t, network) })
	}
}

func TestUnicast(t *testing.T) { onEveryPath(t, tt.Unicast) }

func TestMulticast(t *testing.T) {
	needNamespace(t)
	onEveryPath(t, tt.Multicast)
}

func TestBindingAnotherHostsAddressSuggestsOurs(t *testing.T) {
	needNamespace(t)
	onEveryPath(t, func(t *testing.T, network transport.Network) {
		_, err := network.Open(transport.Config{Bind: netip.MustParseAddrPort("192.0.2.1:0")})
		if err == nil || !strings.Contains(err.Error(), "try one of 127.0.0.1 (lo)") {
			t.Errorf("got %v", err)
		}
	})
}

func TestReceiveBufferHoldsWhatItClaims(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("other systems' overheads are unmeasured")
	}
	onEveryPath(t, func(t *testing.T, network transport.Network) {
		cfg := transport.Config{Bind: tt.Loopback}
		sender, idle := tt.Open(t, network, cfg), tt.OpenIdle(t, network, cfg)
		sent := sender.SendTrains(tt.Numbered(idle.Addr, idle.Info().ReceiveBuffer, 1400))
		idle.Start(idle)
		idle.Expect(sent)
	})
}

func BenchmarkRoundTrip(b *testing.B) {
	for name, network := range paths {
		b.Run(name, func(b *testing.B) { tt.RoundTrip(b, network) })
	}
}
