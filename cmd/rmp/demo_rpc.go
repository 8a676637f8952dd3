package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rmp/rmp/rpc"
)

func demoGreeting(caller, member string) string {
	return fmt.Sprintf("hello %s, from %s", caller, member)
}

var serveStep = newDemoStep("serve", func(ctx context.Context, m *demoMember, method string) (struct{}, error) {
	greet := func(_ context.Context, req *rpc.Request) ([]byte, error) {
		return []byte(demoGreeting(string(req.Body), m.name)), nil
	}
	return struct{}{}, rpc.NewServer(m.bus).Handle(ctx, rpc.Method{Name: method}, greet)
})

func showCall(ctx context.Context, d *demo) error {
	const method, caller = "greet", "world"
	if _, err := serveStep.onEach(ctx, d.members, method); err != nil {
		return err
	}
	client, err := rpc.Dial(ctx, d.config)
	if err != nil {
		return err
	}
	defer client.Close()
	began := time.Now()
	replies, err := client.Gather(ctx, method, []byte(caller), rpc.Everyone, rpc.Options{})
	took := time.Since(began)
	if err != nil {
		return err
	}
	if len(replies) != len(d.members) {
		return fmt.Errorf("%d of %d members replied", len(replies), len(d.members))
	}
	slices.SortFunc(replies, func(a, b rpc.Reply) int { return strings.Compare(a.Member, b.Member) })
	for _, reply := range replies {
		d.say("%s(%q) = %q", method, caller, reply.Body)
		if want := demoGreeting(caller, reply.Member); string(reply.Body) != want {
			return fmt.Errorf("the reply should be %q", want)
		}
	}
	d.say("One call, %d replies, in %v. The client never joined.", len(replies), took.Round(10*time.Microsecond))
	return nil
}
