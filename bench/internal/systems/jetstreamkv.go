package systems

import (
	"context"
	"fmt"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rmp/rmp/bench/internal/member"
)

const bucketStream = "KV_" + subject

func openJetStreamKV(ctx context.Context, spec member.Spec, _ member.Deliver) (member.Node, error) {
	s, js, err := startJetStream(spec)
	if err != nil {
		return member.Node{}, err
	}
	cfg := jetstream.KeyValueConfig{Bucket: subject, Storage: jetstream.MemoryStorage, Replicas: spec.Members}
	if spec.Durable {
		cfg.Storage = jetstream.FileStorage
	}
	leader, err := member.Retry(func() (int, error) {
		if spec.Index == 0 {
			if _, err := js.CreateKeyValue(ctx, cfg); err != nil {
				return 0, err
			}
		}
		return bucketLeader(ctx, js)
	})
	if err != nil {
		return member.Node{}, err
	}
	// Writing to the leader saves a hop.
	if js, err = connectJetStream(spec, leader, member.Patience); err != nil {
		return member.Node{}, err
	}
	kv, err := member.Retry(func() (jetstream.KeyValue, error) { return js.KeyValue(ctx, subject) })
	return member.Node{
		Leads: func() bool { return s != nil && s.JetStreamIsStreamLeader(server.DEFAULT_GLOBAL_ACCOUNT, bucketStream) },
		Call: func(key string, value []byte) error {
			_, err := kv.Put(ctx, key, value)
			return err
		},
		Get: func(key string) ([]byte, error) {
			entry, err := kv.Get(ctx, key)
			if err != nil {
				return nil, err
			}
			return entry.Value(), nil
		},
	}, err
}

func bucketLeader(ctx context.Context, js jetstream.JetStream) (index int, err error) {
	stream, err := js.Stream(ctx, bucketStream)
	if err != nil {
		return 0, err
	}
	_, err = fmt.Sscanf(stream.CachedInfo().Cluster.Leader, "m%d", &index)
	return index, err
}
