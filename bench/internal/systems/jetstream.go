package systems

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rmp/rmp/bench/internal/member"
)

const (
	natsRoutePort     = 6222
	jetStreamInFlight = 2048
	// A request made before there is a leader gets no answer.
	jetStreamAttempt = 500 * time.Millisecond
)

// startJetStream runs a server of the cluster, and connects to it. The outside host only connects.
func startJetStream(spec member.Spec) (s *server.Server, js jetstream.JetStream, err error) {
	host := 0
	if !spec.IsOutside() {
		host = spec.Index
		s, err = serveNATS(spec, &server.Options{
			ServerName: fmt.Sprint("m", host), JetStream: true, StoreDir: spec.Dir, SyncAlways: spec.Durable,
			Cluster: server.ClusterOpts{Name: "bench", Host: spec.Hosts[host].String(), Port: natsRoutePort},
			Routes:  server.RoutesFromStr(strings.Join(spec.MemberAddrs("nats://", natsRoutePort), ",")),
		})
		if err != nil {
			return nil, nil, err
		}
	}
	js, err = connectJetStream(spec, host, jetStreamAttempt)
	return s, js, err
}

func connectJetStream(spec member.Spec, host int, timeout time.Duration) (jetstream.JetStream, error) {
	conn, err := connectNATS(spec, host)
	if err != nil {
		return nil, err
	}
	return jetstream.New(conn, jetstream.WithDefaultTimeout(timeout))
}

func openJetStream(ctx context.Context, spec member.Spec, deliver member.Deliver) (member.Node, error) {
	s, js, err := startJetStream(spec)
	if err != nil {
		return member.Node{}, err
	}
	consumer, err := member.Retry(func() (jetstream.Consumer, error) {
		if spec.Index == 0 {
			cfg := jetstream.StreamConfig{Name: subject, Storage: jetstream.MemoryStorage, Replicas: spec.Members}
			if _, err := js.CreateStream(ctx, cfg); err != nil {
				return nil, err
			}
		}
		return js.OrderedConsumer(ctx, subject, jetstream.OrderedConsumerConfig{})
	})
	if err != nil {
		return member.Node{}, err
	}
	_, err = consumer.Consume(func(m jetstream.Msg) { deliver(m.Data()) }, jetstream.PullMaxMessages(2*jetStreamInFlight))
	w := &jetStreamWriter{js: js, pending: make(chan jetstream.PubAckFuture, jetStreamInFlight)}
	return member.Node{
		Send: w.send, Flush: w.flush, Receives: true,
		Leads: func() bool { return s.JetStreamIsStreamLeader(server.DEFAULT_GLOBAL_ACCOUNT, subject) },
	}, err
}

// jetStreamWriter keeps many messages in flight, and checks the acknowledgment of each.
type jetStreamWriter struct {
	js      jetstream.JetStream
	pending chan jetstream.PubAckFuture
}

func (w *jetStreamWriter) send(message []byte) error {
	if err := w.settle(jetStreamInFlight - 1); err != nil {
		return err
	}
	future, err := w.js.PublishAsync(subject, bytes.Clone(message))
	if err == nil {
		w.pending <- future
	}
	return err
}

func (w *jetStreamWriter) flush() error { return w.settle(0) }

// settle waits until at most so many are in flight.
func (w *jetStreamWriter) settle(most int) error {
	for len(w.pending) > most {
		future := <-w.pending
		select {
		case <-future.Ok():
		case err := <-future.Err():
			return err
		}
	}
	return nil
}
