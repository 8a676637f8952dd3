package rpc_test

import (
	"bytes"
	"context"
	"runtime"
	"testing"
	"time"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/rpc"
)

// serveQuick serves a method that has proved quick, and so runs on the goroutine that reads the log. A call to it
// without a body goes to surprise.
func serveQuick(t *testing.T, l *lab, c *rpc.Client, surprise func(context.Context, int, *rpc.Request) ([]byte, error)) {
	l.serve(rpc.Method{Name: "quick"}, func(ctx context.Context, member int, req *rpc.Request) ([]byte, error) {
		if len(req.Body) == 0 {
			return surprise(ctx, member, req)
		}
		stack := make([]byte, 8<<10)
		return stack[:runtime.Stack(stack, false)], nil
	}, 0)
	for range 20 {
		stack, err := c.Call(soon(t), "quick", []byte("stack"), rpc.Options{})
		if must(t, err); bytes.Contains(stack, []byte("executeHere")) {
			return
		}
	}
	t.Fatal("the handler never ran on the log's reader")
}

func TestAQuickHandlerThatBlocksDelaysNoOtherCall(t *testing.T) {
	forEachCaller(t, func(t *testing.T, l *lab, c *rpc.Client) {
		l.serve(rpc.Method{Name: "who"}, whoami, 0)
		g := newGate()
		serveQuick(t, l, c, g.handle)
		blocked := callLater(soon(t), c, "quick", rpc.Options{})
		<-g.entered
		ctx, cancel := context.WithCancel(soon(t))
		cancelled := callLater(ctx, c, "quick", rpc.Options{})
		second := <-g.entered
		cancel()
		<-second.ctx.Done()
		wantMayHaveRun(t, (<-cancelled).err, rpc.Canceled)
		want(t, "a call meanwhile", ask(t, c, "who", rpc.One), "m0")

		close(g.open)
		want(t, "the blocked call", <-blocked, outcome{reply: "m0"})
		want(t, "a call afterwards", ask(t, c, "who", rpc.One), "m0")
	})
}

func TestAQuickHandlerMayEndItsGoroutine(t *testing.T) {
	for name, end := range map[string]func(){"panic": func() { panic("oops") }, "Goexit": runtime.Goexit} {
		t.Run(name, func(t *testing.T) {
			forEachCaller(t, func(t *testing.T, l *lab, c *rpc.Client) {
				l.serve(rpc.Method{Name: "who"}, whoami, 0)
				serveQuick(t, l, c, func(context.Context, int, *rpc.Request) ([]byte, error) { end(); return nil, nil })
				wantMayHaveRun(t, failureOf(t, c, "quick", rpc.One), rpc.Panicked)
				want(t, "the next call", ask(t, c, "who", rpc.One), "m0")
			})
		})
	}
}

func TestAQuickHandlerMayCallItsOwnMember(t *testing.T) {
	forEachCaller(t, func(t *testing.T, l *lab, c *rpc.Client) {
		l.serve(rpc.Method{Name: "who"}, whoami, 0)
		inner := l.memberClient()
		serveQuick(t, l, c, func(ctx context.Context, _ int, _ *rpc.Request) ([]byte, error) {
			return inner.Call(ctx, "who", nil, rpc.Options{})
		})
		want(t, "the inner call's reply", ask(t, c, "quick", rpc.One), "m0")
	})
}

func TestACallerThatSleepsOnTheSocketsIsWoken(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux lends its sockets")
	}
	type world struct {
		client *rpc.Client
		gate   gate
		cancel context.CancelFunc
	}
	for name, tc := range map[string]struct {
		wake func(world)
		want error
	}{
		"by the reply":   {func(w world) { close(w.gate.open) }, nil},
		"by its context": {func(w world) { w.cancel() }, rpc.Canceled},
		"by Close":       {func(w world) { _ = w.client.Close() }, rpc.ErrClosed},
	} {
		t.Run(name, func(t *testing.T) {
			patience, stop := context.WithTimeout(t.Context(), time.Minute)
			defer stop()
			cfg := membership.Config{Group: "sleeper", Name: "m0", Bind: "127.0.0.1:0", Unicast: true, Key: core.GenerateKey()}
			bus, err := messaging.Join(patience, cfg)
			must(t, err)
			defer bus.Close()
			g := newGate()
			must(t, rpc.NewServer(bus).Handle(patience, rpc.Method{Name: "gate"}, func(ctx context.Context, req *rpc.Request) ([]byte, error) {
				return g.handle(ctx, 0, req)
			}))
			cfg.Name, cfg.Peers = "", []string{bus.Group().Self().Addr.String()}
			client, err := rpc.Dial(patience, cfg)
			must(t, err)
			defer client.Close()

			// A caller that finds the port's reader at work waits in the usual way.
			for {
				must(t, patience.Err())
				ctx, cancel := context.WithCancel(patience)
				done := callLater(ctx, client, "gate", rpc.Options{})
				<-g.entered
				if callerSleepsOnSockets(patience) {
					tc.wake(world{client, g, cancel})
					err := (<-done).err
					if cancel(); tc.want == nil {
						must(t, err)
					} else {
						wantError(t, err, tc.want)
					}
					must(t, patience.Err())
					return
				}
				cancel()
				<-done
			}
		})
	}
}

// callerSleepsOnSockets waits until the only caller is asleep, and reports where.
func callerSleepsOnSockets(ctx context.Context) bool {
	for stacks := make([]byte, 1<<20); ctx.Err() == nil; runtime.Gosched() {
		for stack := range bytes.SplitSeq(stacks[:runtime.Stack(stacks, true)], []byte("\n\n")) {
			onSockets := bytes.Contains(stack, []byte("[IO wait"))
			if bytes.Contains(stack, []byte("(*Client).run")) && (onSockets || bytes.Contains(stack, []byte("[select"))) {
				return onSockets
			}
		}
	}
	return false
}
