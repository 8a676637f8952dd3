package systems

import (
	"context"

	"github.com/rmp/rmp/bench/internal/member"
	"github.com/rmp/rmp/rpc"
)

// openRPC has every member echo, and the outside host call as a client.
func openRPC(to rpc.Target) member.Open {
	return func(ctx context.Context, spec member.Spec, _ member.Deliver) (member.Node, error) {
		if !spec.IsOutside() {
			bus, err := join(ctx, spec)
			if err != nil {
				return member.Node{}, err
			}
			echo := func(_ context.Context, req *rpc.Request) ([]byte, error) { return req.Body, nil }
			return member.Node{Counters: countersOf(bus)}, rpc.NewServer(bus).Handle(ctx, rpc.Method{Name: subject}, echo)
		}
		cfg, err := rmpConfig(spec)
		if err != nil {
			return member.Node{}, err
		}
		client, err := rpc.Dial(ctx, cfg)
		return member.Node{Call: func(_ string, request []byte) error {
			reply, err := client.Call(ctx, subject, request, rpc.Options{To: to})
			return member.CheckEcho(request, reply, err)
		}}, err
	}
}
