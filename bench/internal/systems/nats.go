package systems

import (
	"context"
	"errors"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/rmp/rmp/bench/internal/member"
)

const natsPort = 4222

// serveNATS runs a server in this process.
func serveNATS(spec member.Spec, opts *server.Options) (*server.Server, error) {
	opts.Host, opts.Port, opts.NoSigs = spec.Hosts[spec.Index].String(), natsPort, true
	opts.MaxPending = 1 << 30 // so that a subscriber that lags is not cut off
	s, err := server.NewServer(opts)
	if err != nil {
		return nil, err
	}
	s.ConfigureLogger()
	s.Start()
	if !s.ReadyForConnections(member.Patience) {
		return nil, errors.New("the NATS server did not start")
	}
	return s, nil
}

func connectNATS(spec member.Spec, host int) (*nats.Conn, error) {
	return member.Retry(func() (*nats.Conn, error) { return nats.Connect(spec.Addr(host, natsPort)) })
}

// subscribeNATS returns once the server knows of the subscription, which never drops a message.
func subscribeNATS(conn *nats.Conn, subject string, handle nats.MsgHandler) error {
	sub, err := conn.Subscribe(subject, handle)
	if err != nil {
		return err
	}
	return errors.Join(sub.SetPendingLimits(-1, -1), conn.Flush())
}

// withBroker runs one server on the first outside host, and connects the others to it.
func withBroker(open func(context.Context, *nats.Conn, member.Spec, member.Deliver) (member.Node, error)) member.Open {
	return func(ctx context.Context, spec member.Spec, deliver member.Deliver) (member.Node, error) {
		if spec.Index == spec.Members {
			_, err := serveNATS(spec, &server.Options{})
			return member.Node{}, err
		}
		conn, err := connectNATS(spec, spec.Members)
		if err != nil {
			return member.Node{}, err
		}
		return open(ctx, conn, spec, deliver)
	}
}

func natsPublisher(conn *nats.Conn, subject string) member.Node {
	return member.Node{Send: func(message []byte) error { return conn.Publish(subject, message) }, Flush: conn.Flush}
}

// openNATS has every member subscribe.
func openNATS(_ context.Context, conn *nats.Conn, _ member.Spec, deliver member.Deliver) (member.Node, error) {
	node := natsPublisher(conn, subject)
	node.Receives = true
	return node, subscribeNATS(conn, subject, func(m *nats.Msg) { deliver(m.Data) })
}

// openNATSPair has the first member publish, and the other subscribe.
func openNATSPair(ctx context.Context, conn *nats.Conn, spec member.Spec, deliver member.Deliver) (member.Node, error) {
	if spec.Index == 0 {
		return natsPublisher(conn, subject), nil
	}
	return openNATS(ctx, conn, spec, deliver)
}

// openNATSRequest has the first member call, and the other echo.
func openNATSRequest(_ context.Context, conn *nats.Conn, spec member.Spec, _ member.Deliver) (member.Node, error) {
	if spec.Index > 0 {
		return member.Node{}, subscribeNATS(conn, subject, func(m *nats.Msg) {
			if err := m.Respond(m.Data); err != nil {
				member.Fail(err)
			}
		})
	}
	return member.Node{Call: func(_ string, request []byte) error {
		reply, err := conn.Request(subject, request, member.Patience)
		if err != nil {
			return err
		}
		return member.CheckEcho(request, reply.Data, nil)
	}}, nil
}
