package seal

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/rmp/rmp/core/internal/wire"
)

var (
	addr       = netip.MustParseAddrPort("10.0.0.1:7001")
	oldKey     = [32]byte{1}
	newKey     = [32]byte{2}
	modeNames  = []string{Plain: "plain", Checksum: "checksum", Authenticate: "authenticate", Encrypt: "encrypt"}
	keyedModes = []Mode{Authenticate, Encrypt}
	secretText = []byte("attack at dawn")
	testPacket = dataPacket(secretText)
)

func dataPacket(payload []byte) []byte {
	return wire.AppendData(nil, wire.RingID{Counter: 7}, false, &wire.Data{
		QoS: wire.TotallyOrdered, Seq: 9, Bytes: payload, Total: uint32(len(payload)), Stride: uint16(len(payload)),
	})
}

func config(mode Mode) Config {
	c := Config{Mode: mode, Group: "orders", Self: addr}
	if mode >= Authenticate {
		c.Keys = [][32]byte{oldKey}
	}
	return c
}

func mustNew(tb testing.TB, c Config) *Sealer {
	tb.Helper()
	s, err := New(c)
	if err != nil {
		tb.Fatal(err)
	}
	return s
}

func pair(tb testing.TB, mode Mode) (from, to *Sealer) {
	tb.Helper()
	return mustNew(tb, config(mode)), mustNew(tb, config(mode))
}

func sealed(s *Sealer) []byte { return s.Seal(nil, testPacket, true) }

// wantOpen opens a copy of datagram, and expects the error want or else testPacket.
func wantOpen(tb testing.TB, s *Sealer, datagram []byte, want error) {
	tb.Helper()
	got, err := s.Open(slices.Clone(datagram), addr)
	if !errors.Is(err, want) || err == nil && !bytes.Equal(got, testPacket) {
		tb.Fatalf("Open = %x, %v; want error %v", got, err, want)
	}
}

func TestRoundTrip(t *testing.T) {
	withoutOptions := (&wire.Packet{Type: wire.TypeConfirm, Forward: true}).Append(nil)
	for mode, name := range modeNames {
		from, to := pair(t, Mode(mode))
		for i, packet := range [][]byte{testPacket, withoutOptions, withoutOptions[:wire.HeaderSize], dataPacket(make([]byte, 65000))} {
			datagram, kept := bytes.CutPrefix(from.Seal([]byte("train"), packet, i%2 == 0), []byte("train"))
			if !kept || len(datagram) != len(packet)+from.Overhead() {
				t.Fatalf("%s: %d bytes sealed to %d, overhead %d, prefix kept: %v", name, len(packet), len(datagram), from.Overhead(), kept)
			}
			if got, err := to.Open(datagram, addr); err != nil || !bytes.Equal(got, packet) {
				t.Errorf("%s: packet %d changed; error %v", name, i, err)
			}
		}
		if hidden := !bytes.Contains(sealed(from), secretText); hidden != (Mode(mode) == Encrypt) {
			t.Errorf("%s: payload hidden: %v", name, hidden)
		}
	}
}

func TestModesMeet(t *testing.T) {
	want := [4][4]error{ // by receiver, then sender
		Plain:        {nil, nil, ErrSealed, ErrSealed},
		Checksum:     {nil, nil, ErrSealed, ErrSealed},
		Authenticate: {ErrUnsealed, ErrUnsealed, nil, ErrSealed},
		Encrypt:      {ErrUnsealed, ErrUnsealed, ErrUnsealed, nil},
	}
	for to := range want {
		for from, err := range want[to] {
			t.Run(modeNames[from]+" to "+modeNames[to], func(t *testing.T) {
				wantOpen(t, mustNew(t, config(Mode(to))), sealed(mustNew(t, config(Mode(from)))), err)
			})
		}
	}
}

func TestDamageIsRefusedAndLeavesNoTrace(t *testing.T) {
	for _, mode := range keyedModes {
		from, to := pair(t, mode)
		datagram := sealed(from)
		damaged := [][]byte{append(slices.Clone(datagram), 0)}
		for i := range 8 * len(datagram) {
			flipped := slices.Clone(datagram)
			flipped[i/8] ^= 1 << (i % 8)
			damaged = append(damaged, flipped, slices.Clone(datagram[:i/8]))
		}
		for i, d := range damaged {
			if _, err := to.Open(d, addr); err == nil {
				t.Fatalf("%s: damaged copy %d was opened", modeNames[mode], i)
			}
		}
		if n := len(to.senders.byID); n != 0 {
			t.Fatalf("forgeries put %d senders in the table", n)
		}
		wantOpen(t, to, datagram, nil)
		wantOpen(t, to, datagram, ErrReplay)
	}
}

func TestWrongChecksum(t *testing.T) {
	datagram := sealed(mustNew(t, config(Checksum)))
	datagram[len(datagram)-1]++
	wantOpen(t, mustNew(t, config(Plain)), datagram, ErrForged)
	wantOpen(t, mustNew(t, config(Checksum)), datagram, wire.ErrChecksum)
}

func TestPacketIsBoundToItsSender(t *testing.T) {
	other := netip.AddrPortFrom(addr.Addr(), addr.Port()+1)
	for _, mode := range keyedModes {
		from, to := pair(t, mode)
		moved, renamed := sealed(from), sealed(from)
		be.PutUint16(renamed[wire.EnvelopeEnd(atSenderPort):], other.Port())
		for _, datagram := range [][]byte{moved, renamed} {
			if _, err := to.Open(datagram, other); !errors.Is(err, ErrForged) {
				t.Errorf("from another address: %v", err)
			}
		}
		mapped := netip.AddrPortFrom(netip.AddrFrom16(addr.Addr().As16()), addr.Port())
		if _, err := to.Open(sealed(from), mapped); err != nil {
			t.Errorf("from the IPv4-mapped address: %v", err)
		}
	}
}

func TestPacketIsBoundToItsGroup(t *testing.T) {
	c := config(Encrypt)
	c.Group = "other"
	from, to := mustNew(t, c), mustNew(t, config(Encrypt))
	wantOpen(t, to, sealed(from), ErrUnknownKey)

	from.outbound.Load().id.key = to.outbound.Load().id.key
	wantOpen(t, to, sealed(from), ErrForged)
}

func TestBadConfig(t *testing.T) {
	keys := [][32]byte{oldKey}
	for _, tc := range []struct {
		want string
		c    Config
	}{
		{"mode 4", Config{Mode: 4}},
		{"cannot take keys", Config{Mode: Checksum, Keys: keys}},
		{"at least one", Config{Mode: Encrypt, Self: addr}},
		{"key 2: it is all zeros", Config{Mode: Encrypt, Self: addr, Keys: [][32]byte{oldKey, {}}}},
		{"limit of 16", Config{Mode: Encrypt, Self: addr, Keys: slices.Repeat(keys, 17)}},
		{"IPv4", Config{Mode: Encrypt, Keys: keys}},
		{"IPv4", Config{Mode: Encrypt, Keys: keys, Self: netip.MustParseAddrPort("0.0.0.0:1")}},
		{"IPv4", Config{Mode: Encrypt, Keys: keys, Self: netip.MustParseAddrPort("10.0.0.1:0")}},
	} {
		if _, err := New(tc.c); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("New = %v, want an error with %q", err, tc.want)
		}
	}
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	for mode, name := range modeNames {
		from, to := pair(t, Mode(mode))
		buffer := make([]byte, 0, 256)
		if n := testing.AllocsPerRun(100, func() {
			if _, err := to.Open(from.Seal(buffer, testPacket, true), addr); err != nil {
				t.Fatal(err)
			}
		}); n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}

// FuzzOpen checks that a keyed receiver opens nothing but what was sealed.
func FuzzOpen(f *testing.F) {
	for mode := range modeNames {
		f.Add(sealed(mustNew(f, config(Mode(mode)))))
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		for mode := range modeNames {
			s := mustNew(t, config(Mode(mode)))
			got, err := s.Open(slices.Clone(datagram), addr)
			if err == nil && s.keyed() && !bytes.Equal(got, testPacket) {
				t.Fatalf("opened a forgery: %x", got)
			}
			if len(datagram) < wire.HeaderSize {
				continue
			}
			packet := slices.Concat([]byte{datagram[0]&0xc0 | 3}, datagram[1:])
			if got, err := s.Open(s.Seal(nil, packet, false), addr); s.mode != Plain && !bytes.Equal(got, packet) {
				t.Fatalf("round trip gave %x, %v", got, err)
			}
		}
	})
}

func BenchmarkSeal(b *testing.B) {
	benchmarkModes(b, func(b *testing.B, from, _ *Sealer, packet []byte) {
		var datagram []byte
		for b.Loop() {
			datagram = from.Seal(datagram[:0], packet, true)
		}
	})
}

// BenchmarkOpen includes one copy of the datagram, since opening overwrites it.
func BenchmarkOpen(b *testing.B) {
	benchmarkModes(b, func(b *testing.B, from, to *Sealer, packet []byte) {
		datagram := from.Seal(nil, packet, true)
		var scratch []byte
		for b.Loop() {
			scratch = append(scratch[:0], datagram...)
			if _, err := to.Open(scratch, addr); err != nil {
				b.Fatal(err)
			}
			if to.keyed() {
				to.senders.clock[0].windows[multicastStream].seen[0] = 0
			}
		}
	})
}

func benchmarkModes(b *testing.B, run func(b *testing.B, from, to *Sealer, packet []byte)) {
	for mode := Checksum; mode <= Encrypt; mode++ {
		for _, size := range []int{64, 1376, 8876} {
			b.Run(fmt.Sprint(modeNames[mode], "/", size), func(b *testing.B) {
				from, to := pair(b, mode)
				packet := dataPacket(make([]byte, size))
				b.SetBytes(int64(len(packet)))
				b.ReportAllocs()
				run(b, from, to, packet)
			})
		}
	}
}
