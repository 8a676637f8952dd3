package link

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/rmp/rmp/core"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func simulate(t *testing.T, seed uint64, test func(*testing.T, *network)) {
	synctest.Test(t, func(t *testing.T) { test(t, newNetwork(t, seed)) })
}

func wantErr(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// transfer sends messages of many sizes, and checks that exactly those arrive.
func transfer(t *testing.T, from, to *Conn, count int) {
	sizes := []int{0, 1, 100, testSize - headerSize - prefixSize, testSize, 5000, 3, 70_000}
	go func() {
		for i := range count {
			if err := from.Send(t.Context(), randomBytes(i, sizes[i%len(sizes)])); err != nil {
				t.Errorf("send %d: %v", i, err)
				return
			}
		}
	}()
	for i := range count {
		if msg, err := to.Receive(t.Context()); err != nil || !bytes.Equal(msg, randomBytes(i, sizes[i%len(sizes)])) {
			t.Errorf("message %d: got %d wrong bytes, %v", i, len(msg), err)
			return
		}
	}
}

func TestMessagesSurviveABadNetwork(t *testing.T) {
	for seed, loss := range []float64{0, 0.01, 0.05, 0.1, 0.2, 0.3} {
		t.Run(fmt.Sprint(loss), func(t *testing.T) {
			simulate(t, uint64(seed), func(t *testing.T, n *network) {
				n.loss, n.duplicate, n.jitter = loss, loss, time.Duration(seed)*latency
				a, b := n.connect()
				done := make(chan struct{})
				go func() { defer close(done); transfer(t, b, a, 200) }()
				transfer(t, a, b, 400)
				<-done
				wantErr(t, "flush", a.Flush(t.Context()), nil)
			})
		})
	}
}

func TestCountersWrap(t *testing.T) {
	simulate(t, 1, func(t *testing.T, n *network) {
		a, b := n.connect()
		synctest.Wait()
		const start = math.MaxUint32 - 100
		a.out.firstSeq, a.out.tx, b.in.next, b.in.echo = start, start, start, start
		n.set(func() { n.loss = 0.05 })
		transfer(t, a, b, 100)
	})
}

func TestOnlyWhatWasLostIsRepaired(t *testing.T) {
	simulate(t, 1, func(t *testing.T, n *network) {
		a, b := n.connect()
		segments := 0
		n.set(func() {
			n.loss = 0.02
			n.tap = func(_ *port, d core.Datagram) {
				if p, _ := parse(&d); p.kind == kindData {
					segments++
				}
			}
		})
		const needed = 5000
		wantErr(t, "post", a.Post(make([]byte, needed*(testSize-headerSize)-prefixSize)), nil)
		must(b.Receive(t.Context()))
		n.set(func() {
			if segments > needed*104/100 {
				t.Errorf("sent %d segments for %d at 2%% loss", segments, needed)
			}
		})
	})
}

func TestSlowPathIsFilledButNotFlooded(t *testing.T) {
	simulate(t, 1, func(t *testing.T, n *network) {
		const size, perByte = 4 << 20, 1600 * time.Nanosecond // 5 Mbit/s
		a, b := n.connect()
		var longest time.Duration
		n.set(func() {
			n.perByte = perByte
			n.tap = func(from *port, _ core.Datagram) { longest = max(longest, time.Until(from.idleAt)) }
		})
		start := time.Now()
		wantErr(t, "post", a.Post(make([]byte, size)), nil)
		must(b.Receive(t.Context()))
		n.set(func() {
			if took := time.Since(start); took > size*perByte*11/10 || longest > 4*maxQueueing {
				t.Errorf("took %v on a path that needs %v, and queued for up to %v", took, size*perByte, longest)
			}
		})
	})
}

func TestDatagramsPerRoundTrip(t *testing.T) {
	for _, tc := range []struct{ atOnce, most int }{{1, 2}, {100, 50}} {
		simulate(t, 1, func(t *testing.T, n *network) {
			must(n.start(2).Listen("echo", Options{Message: echo}))
			c := must(n.start(1).Dial(address(2), "echo", Options{}))
			wantErr(t, "ready", c.Ready(t.Context()), nil)
			synctest.Wait()
			const rounds = 100
			before := n.count()
			for range rounds {
				for range tc.atOnce {
					wantErr(t, "post", c.Post([]byte("ping")), nil)
				}
				for range tc.atOnce {
					must(c.Receive(t.Context()))
				}
			}
			if got := n.count() - before; got > rounds*tc.most {
				t.Errorf("%d rounds of %d requests took %d datagrams, want at most %d each", rounds, tc.atOnce, got, tc.most)
			}
		})
	}
}

func TestSlowReaderHoldsTheSenderBack(t *testing.T) {
	simulate(t, 1, func(t *testing.T, n *network) {
		a, b := n.connect()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		const size = 32 << 10
		sent := 0
		for sent < 1000 && a.Send(ctx, randomBytes(sent, size)) == nil {
			sent++
		}
		if sent*size > 2*(softLimit+size) || a.Err() != nil {
			t.Fatalf("sent %d bytes that nobody read; connection error %v", sent*size, a.Err())
		}
		for i := range sent {
			if !bytes.Equal(must(b.Receive(t.Context())), randomBytes(i, size)) {
				t.Fatalf("message %d is wrong", i)
			}
		}
	})
}

func TestLargeMessagesTakeTurnsForMemory(t *testing.T) {
	simulate(t, 1, func(t *testing.T, n *network) {
		const size, clients = 3 << 20, 4
		server := n.start(100)
		server.assembling.limit, server.held.limit = size, 100*testSize
		must(server.Listen("echo", Options{Message: echo}))
		var conns []*Conn
		for i := range clients {
			c := must(n.start(i).Dial(address(100), "echo", Options{}))
			wantErr(t, "post", errors.Join(c.Post(randomBytes(i, size)), c.Post([]byte("after"))), nil)
			conns = append(conns, c)
		}
		for i, c := range conns {
			if !bytes.Equal(must(c.Receive(t.Context())), randomBytes(i, size)) || string(must(c.Receive(t.Context()))) != "after" {
				t.Errorf("client %d got the wrong replies", i)
			}
		}
	})
}

func TestHowConnectionsEnd(t *testing.T) {
	for _, tc := range []struct {
		name   string
		fault  func(n *network, a, b *Conn)
		want   error
		within time.Duration
	}{
		{"closed here", func(_ *network, a, _ *Conn) { a.Close() }, ErrClosed, 0},
		{"closed there", func(_ *network, _, b *Conn) { b.Close() }, ErrPeerClosed, latency},
		{"refused", func(n *network, _, _ *Conn) { n.ports[address(1)].refused(address(2)) }, ErrRefused, 0},
		{"silent", func(n *network, _, _ *Conn) { n.set(func() { n.loss = 1 }) }, ErrTimeout, defaultTimeout * 3 / 2},
		{"restarted", func(n *network, a, _ *Conn) {
			must(n.start(2).Listen("test", Options{Message: echo}))
			_ = a.Post([]byte("for the old process"))
		}, ErrReset, 2 * latency},
	} {
		t.Run(tc.name, func(t *testing.T) {
			simulate(t, 1, func(t *testing.T, n *network) {
				a, b := n.connect()
				wantErr(t, "last words", errors.Join(b.Post([]byte("bye")), b.Flush(t.Context())), nil)
				start := time.Now()
				tc.fault(n, a, b)
				<-a.Done()
				if took := time.Since(start); took > tc.within {
					t.Errorf("took %v, want at most %v", took, tc.within)
				}
				if msg := must(a.Receive(t.Context())); string(msg) != "bye" {
					t.Errorf("got %q", msg)
				}
				_, err := a.Receive(t.Context())
				wantErr(t, "receive", err, tc.want)
				wantErr(t, "send", a.Send(t.Context(), nil), tc.want)
			})
		})
	}
}

func TestIdleConnectionLivesCheaply(t *testing.T) {
	simulate(t, 1, func(t *testing.T, n *network) {
		a, b := n.connect()
		time.Sleep(10 * time.Minute)
		wantErr(t, "idle", errors.Join(a.Err(), b.Err()), nil)
		if sent := n.count(); sent > 350 {
			t.Errorf("sent %d datagrams in ten idle minutes", sent)
		}
	})
}

func TestReplayedConnectionDeliversNothing(t *testing.T) {
	simulate(t, 1, func(t *testing.T, n *network) {
		var recorded []core.Datagram
		n.tap = func(from *port, d core.Datagram) {
			if from.addr == address(1) {
				recorded = append(recorded, d)
			}
		}
		var messages, closes atomic.Int32
		server := n.start(2)
		must(server.Listen("count", Options{
			Message: func(*Conn, []byte) { messages.Add(1) },
			Closed:  func(*Conn, error) { closes.Add(1) },
		}))
		c := must(n.start(1).Dial(address(2), "count", Options{}))
		wantErr(t, "send", errors.Join(c.Post([]byte("once")), c.Flush(t.Context())), nil)
		c.Close()
		n.set(func() { n.ports[address(2)].arrive(time.Second, recorded...) })
		time.Sleep(time.Minute)
		if left := server.matching(func(*Conn) bool { return true }); messages.Load() != 1 || closes.Load() != 1 || len(left) != 0 {
			t.Errorf("%d messages, %d closes, %d connections left; want 1, 1, 0", messages.Load(), closes.Load(), len(left))
		}
	})
}

func TestServicesShareAnEndpoint(t *testing.T) {
	simulate(t, 1, func(t *testing.T, n *network) {
		e := n.start(1)
		if again := Attach(e.port); again != e {
			t.Fatal("a port has two endpoints")
		}
		e.Release()
		stop := must(e.Listen("a", Options{Message: echo}))
		must(e.Listen("b", Options{Message: echo}))
		if _, err := e.Listen("a", Options{}); err == nil {
			t.Error("a service was offered twice")
		}
		a, b := must(e.Dial(address(1), "a", Options{})), must(e.Dial(address(1), "b", Options{}))
		wantErr(t, "ready", a.Ready(t.Context()), nil)
		stop()
		<-a.Done()
		wantErr(t, "other service", b.Post([]byte("still"), nil, []byte(" here")), nil)
		if got := must(b.Receive(t.Context())); string(got) != "still here" {
			t.Errorf("got %q", got)
		}
		wantErr(t, "stopped service", must(e.Dial(address(1), "a", Options{})).Ready(t.Context()), ErrNoService)
	})
}

func TestLimits(t *testing.T) {
	simulate(t, 1, func(t *testing.T, n *network) {
		server, client := n.start(2), n.start(1)
		must(server.Listen("echo", Options{Message: echo}))
		var c *Conn
		for range MaxConns {
			c = must(client.Dial(address(2), "echo", Options{}))
		}
		wantErr(t, "last connection", c.Ready(t.Context()), nil)
		_, err := client.Dial(address(2), "echo", Options{})
		wantErr(t, "dialing too many", err, ErrTooMany)
		wantErr(t, "accepting too many", must(n.start(3).Dial(address(2), "echo", Options{})).Ready(t.Context()), ErrTooMany)

		large := make([]byte, MaxMessage)
		wantErr(t, "too large", c.Post(large, []byte{0}), ErrTooLarge)
		for err = nil; err == nil; {
			err = c.Post(large)
		}
		wantErr(t, "backlog", err, ErrBacklog)
	})
}
