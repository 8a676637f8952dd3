package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/rmp/rmp/messaging"
)

// demoMember is what a step has to work with, in a member's process.
type demoMember struct {
	name string
	bus  *messaging.Bus
	// events has every view, and the messages on "bench.>" and "demo.>", since the member joined.
	events *messaging.Subscription
}

// demoStep is something that the demo can have its members do. In and Out travel as JSON.
type demoStep[In, Out any] struct{ name string }

var demoSteps = map[string]func(context.Context, *demoMember, json.RawMessage) (any, error){}

// newDemoStep defines a step, for a package-level variable. The context that do is given
// lasts as long as the member's process, so a step can leave a server running.
func newDemoStep[In, Out any](name string, do func(context.Context, *demoMember, In) (Out, error)) demoStep[In, Out] {
	demoSteps[name] = func(ctx context.Context, m *demoMember, text json.RawMessage) (any, error) {
		var in In
		if err := json.Unmarshal(text, &in); err != nil {
			return nil, err
		}
		return do(ctx, m, in)
	}
	return demoStep[In, Out]{name}
}

// on has one member take the step. A member takes one step at a time.
func (s demoStep[In, Out]) on(ctx context.Context, p *demoProcess, in In) (out Out, err error) {
	defer context.AfterFunc(ctx, p.kill)()
	reply := demoReply{Out: &out}
	if err = p.requests.Encode(demoRequest[In]{s.name, in}); err == nil {
		err = p.replies.Decode(&reply)
	}
	switch {
	case ctx.Err() != nil:
		return out, fmt.Errorf("%s: %s: %w", p.name, s.name, ctx.Err())
	case err != nil:
		return out, fmt.Errorf("%s has stopped: %w", p.name, err)
	case reply.Error != "":
		return out, fmt.Errorf("%s: %s: %s", p.name, s.name, reply.Error)
	}
	return out, nil
}

// onEach has the members take the step at once, and returns their results in the same order.
func (s demoStep[In, Out]) onEach(ctx context.Context, members []*demoProcess, in In) ([]Out, error) {
	outs := make([]Out, len(members))
	group, ctx := errgroup.WithContext(ctx)
	for i, member := range members {
		group.Go(func() (err error) {
			outs[i], err = s.on(ctx, member, in)
			return err
		})
	}
	return outs, group.Wait()
}

type demoRequest[In any] struct {
	Step string
	In   In
}

type demoReply struct {
	Out   any
	Error string
}

// demoProcess is the demo's handle on a member.
type demoProcess struct {
	name     string
	pid      int
	requests *json.Encoder
	replies  *json.Decoder
	log      bytes.Buffer // safe to read after kill
	// kill sends SIGKILL, and waits for the process to be gone.
	kill func()
}

func startDemoProcess(name string) (*demoProcess, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	p, cmd := &demoProcess{name: name}, exec.Command(program, "demo", "--member")
	cmd.Stderr = &p.log
	stdin, inErr := cmd.StdinPipe()
	stdout, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p.pid, p.requests, p.replies = cmd.Process.Pid, json.NewEncoder(stdin), json.NewDecoder(stdout)
	p.kill = sync.OnceFunc(func() {
		_ = cmd.Process.Kill() // it may have ended already
		_ = cmd.Wait()
	})
	return p, nil
}

// runDemoMember takes steps until stdin ends, as it does however the demo's process ends.
func runDemoMember(ctx context.Context) error {
	ended := make(chan error, 2)
	requests := make(chan demoRequest[json.RawMessage], 1)
	go func() {
		for in := json.NewDecoder(os.Stdin); ; {
			var request demoRequest[json.RawMessage]
			if in.Decode(&request) != nil {
				ended <- nil
				return
			}
			requests <- request
		}
	}()
	go func() { ended <- takeDemoSteps(ctx, requests) }()
	return <-ended
}

func takeDemoSteps(ctx context.Context, requests <-chan demoRequest[json.RawMessage]) error {
	member := &demoMember{}
	for {
		select {
		case <-ctx.Done():
			return nil
		case request := <-requests:
			step, known := demoSteps[request.Step]
			if !known {
				return fmt.Errorf("no step is named %q", request.Step)
			}
			out, err := step(ctx, member, request.In)
			reply := demoReply{Out: out}
			if err != nil {
				reply = demoReply{Error: err.Error()}
			}
			if err := printJSON(reply); err != nil {
				return err
			}
		}
	}
}
