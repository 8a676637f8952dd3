package systems

import (
	"context"

	"github.com/nats-io/nats.go"

	"github.com/rmp/rmp/bench/internal/member"
	"github.com/rmp/rmp/bridge"
)

// The first member runs the bridge. The first outside host is the broker, and the second its client.
const (
	intoGroup  = "rmp.bench.pub." + subject
	outOfGroup = "rmp.bench.msg." + subject
)

// openBridgeIn has the NATS client publish, and every member receive.
func openBridgeIn(ctx context.Context, conn *nats.Conn, spec member.Spec, deliver member.Deliver) (member.Node, error) {
	if spec.IsOutside() {
		return withWindow(conn, natsPublisher(conn, intoGroup))
	}
	if spec.Index == 1 {
		deliver = withCredit(conn, deliver)
	}
	node, err := bridgedMember(ctx, conn, spec, deliver)
	node.Send = nil
	return node, err
}

// openBridgeOut has the second member publish, and every member and the NATS client receive.
func openBridgeOut(ctx context.Context, conn *nats.Conn, spec member.Spec, deliver member.Deliver) (member.Node, error) {
	if spec.IsOutside() {
		deliver = withCredit(conn, deliver)
		return member.Node{Receives: true}, subscribeNATS(conn, outOfGroup, func(m *nats.Msg) { deliver(m.Data) })
	}
	node, err := bridgedMember(ctx, conn, spec, deliver)
	if err != nil || spec.Index != 1 {
		node.Send = nil
		return node, err
	}
	return withWindow(conn, node)
}

func bridgedMember(ctx context.Context, conn *nats.Conn, spec member.Spec, deliver member.Deliver) (member.Node, error) {
	bus, err := join(ctx, spec)
	if err != nil {
		return member.Node{}, err
	}
	node, err := messagingNode(ctx, bus, spec, deliver)
	if err != nil || spec.Index > 0 {
		return node, err
	}
	b, err := bridge.Start(ctx, bus, conn, bridge.Config{})
	node.Counters = func() any { return []any{b.Stats(), countersOf(bus)()} }
	return node, err
}

// Core NATS has no backpressure, so a sender that outruns the bridge only measures its
// buffer. A window of credit from the far end finds the rate that it sustains.
const (
	creditSubject = "credit"
	perCredit     = 4096
	creditWindow  = 16
)

func withWindow(conn *nats.Conn, node member.Node) (member.Node, error) {
	unanswered := make(chan struct{}, creditWindow)
	send, sent := node.Send, 0
	node.Send = func(message []byte) error {
		if sent%perCredit == 0 {
			unanswered <- struct{}{}
		}
		sent++
		return send(message)
	}
	return node, subscribeNATS(conn, creditSubject, func(*nats.Msg) { <-unanswered })
}

func withCredit(conn *nats.Conn, deliver member.Deliver) member.Deliver {
	received := 0
	return func(message []byte) {
		deliver(message)
		if received++; received%perCredit == 0 {
			if err := conn.Publish(creditSubject, nil); err != nil {
				member.Fail(err)
			}
		}
	}
}
