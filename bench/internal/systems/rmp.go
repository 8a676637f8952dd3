package systems

import (
	"context"
	"fmt"
	"os"

	"github.com/hashicorp/go-hclog"

	"github.com/rmp/rmp/bench/internal/member"
	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
)

const (
	subject = "bench"
	rmpPort = 7400
)

// rmpConfig is a quorum group with default settings, apart from those that the row names.
func rmpConfig(spec member.Spec) (cfg membership.Config, err error) {
	cfg = membership.Config{
		Group: "bench", Name: fmt.Sprint("m", spec.Index), Bind: spec.Addr(spec.Index, rmpPort),
		Founders: spec.Members, Insecure: !spec.Encrypted, Unicast: spec.Unicast,
		Logger: hclog.New(&hclog.LoggerOptions{Output: os.Stderr}),
	}
	if spec.Unicast {
		cfg.Peers = spec.MemberAddrs("", rmpPort)
	}
	if spec.Durable && !spec.IsOutside() {
		cfg.Dir = spec.Dir
	}
	if spec.Encrypted {
		cfg.Key, err = core.ParseKey(spec.Secret)
	}
	return cfg, err
}

func join(ctx context.Context, spec member.Spec) (*messaging.Bus, error) {
	cfg, err := rmpConfig(spec)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, member.Patience)
	defer cancel()
	bus, err := messaging.Join(ctx, cfg)
	if err != nil {
		return nil, err
	}
	_, err = bus.Group().WaitForMembers(ctx, spec.Members)
	return bus, err
}

func countersOf(bus *messaging.Bus) func() any {
	return func() any { return []any{bus.Group().Stats(), bus.Stats()} }
}

func openMessaging(ctx context.Context, spec member.Spec, deliver member.Deliver) (member.Node, error) {
	bus, err := join(ctx, spec)
	if err != nil {
		return member.Node{}, err
	}
	return messagingNode(ctx, bus, spec, deliver)
}

func messagingNode(ctx context.Context, bus *messaging.Bus, spec member.Spec, deliver member.Deliver) (node member.Node, err error) {
	var qos core.QoS
	if spec.QoS != "" {
		if qos, err = core.ParseQoS(spec.QoS); err != nil {
			return node, err
		}
	}
	sub, err := bus.Subscribe(subject)
	if err != nil {
		return node, err
	}
	go func() {
		for ev, err := range sub.Events(ctx) {
			if err != nil {
				member.Fail(err)
			}
			if ev.Kind == messaging.EventMessage {
				deliver(ev.Data)
			}
		}
	}()
	return member.Node{
		Send: func(message []byte) error {
			return bus.PublishMessage(ctx, messaging.Message{Subject: subject, Data: message, QoS: qos})
		},
		Flush:    func() error { return bus.Flush(ctx) },
		Receives: true,
		Counters: countersOf(bus),
	}, nil
}
