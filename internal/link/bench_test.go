package link

import (
	"testing"

	"github.com/rmp/rmp/core"
)

// overLoopback connects two sealed ports on real sockets.
func overLoopback(b *testing.B, listener Options) *Conn {
	cfg := core.Config{Group: "bench", Unicast: true, Multicast: "239.192.0.1:7400", Key: core.GenerateKey()}
	open := func() (*core.Port, *Endpoint) {
		port := must(core.Dial(cfg))
		e := Attach(port)
		b.Cleanup(func() { e.Release(); _ = port.Close() })
		return port, e
	}
	port, server := open()
	_, client := open()
	must(server.Listen("bench", listener))
	return must(client.Dial(port.Addr(), "bench", Options{}))
}

func BenchmarkRoundTrip(b *testing.B) {
	c, msg := overLoopback(b, Options{Message: echo}), make([]byte, 100)
	b.ReportAllocs()
	for b.Loop() {
		must(0, c.Post(msg))
		must(c.Receive(b.Context()))
	}
}

func BenchmarkBulk(b *testing.B) {
	c, msg := overLoopback(b, Options{Message: func(*Conn, []byte) {}}), make([]byte, 256<<10)
	b.SetBytes(int64(len(msg)))
	for range b.N {
		must(0, c.Send(b.Context(), msg))
	}
	must(0, c.Flush(b.Context()))
}
