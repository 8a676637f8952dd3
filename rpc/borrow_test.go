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
