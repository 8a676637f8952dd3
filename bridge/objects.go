package bridge

import (
	"context"
	"fmt"
	"strings"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rmp/rmp/streams"
)

// moveObjects is on the channel and subscribed before it returns, and goes on until ctx ends.
// Only the active bridge is a receiver, so a sender's report names one bridge.
func (t *term) moveObjects(ctx context.Context, running *sync.WaitGroup) {
	node, err := streams.Open(ctx, t.bus, streams.Config{Channel: t.cfg.Channel, Receive: true})
	if err != nil {
		if ctx.Err() == nil {
			t.Bridge.end(fmt.Errorf("open the channel for objects: %w", err))
		}
		return
	}
	mover, base := objectMover{t.Bridge, node}, t.cfg.Prefix+".obj."
	d := &desk{Bridge: t.Bridge, ctx: ctx, timeout: maxTimeout}
	sub, err := t.nc.Subscribe(base+">", func(msg *nats.Msg) { d.take(base, mover.send, msg) })
	if err != nil {
		t.Bridge.end(err)
	}
	running.Go(func() {
		defer node.Close()
		mover.saveAll(ctx)
		_ = sub.Unsubscribe() // which fails only if the connection is closed
		d.close()
	})
}

type objectMover struct {
	*Bridge
	node *streams.Node
}

func (m objectMover) saveAll(ctx context.Context) {
	var saving sync.WaitGroup // of up to streams.MaxTransfers
	defer saving.Wait()
	for {
		offer, err := m.node.Next(ctx)
		if err != nil {
			return
		}
		saving.Go(func() {
			reader, err := offer.Accept(ctx)
			if err != nil {
				return // the sender has given up, and knows it
			}
			defer reader.Close()
			if err := m.save(ctx, reader); err != nil {
				m.refuse(offer.Name, err)
				reader.Abort(err)
			}
		})
	}
}

// save leaves nothing in the bucket unless the reader has verified the object.
func (m objectMover) save(ctx context.Context, reader *streams.Reader) error {
	if !m.nc.IsConnected() {
		return nats.ErrDisconnected
	}
	bucket, err := m.objectStore(ctx)
	if err != nil {
		return err
	}
	object := reader.Object()
	_, err = bucket.Put(ctx, jetstream.ObjectMeta{Name: object.Name, Metadata: object.Meta}, reader)
	return err
}

// send streams an object from the bucket to the channel's receivers, and lists their results.
func (m objectMover) send(ctx context.Context, req request) (*nats.Msg, error) {
	verb, name, _ := strings.Cut(req.name, ".")
	if verb != "send" {
		return nil, fmt.Errorf("%w: %q is not send", errNotFound, verb)
	}
	name, err := req.nameOrKey(name)
	if err != nil {
		return nil, err
	}
	if name == "" {
		return nil, invalidf("the object has no name")
	}
	bucket, err := m.objectStore(ctx)
	if err != nil {
		return nil, err
	}
	source, err := bucket.Get(ctx, name)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	info, err := source.Info()
	if err != nil {
		return nil, err
	}
	object := streams.Object{Name: name, Meta: info.Metadata, Size: int64(info.Size)}
	if sum, err := jetstream.DecodeObjectDigest(info.Digest); err == nil {
		copy(object.Digest[:], sum)
	}
	report, err := m.node.Send(ctx, object, source, streams.Options{})
	return m.partialReply(resultsOf(report), err)
}

type objectResult struct {
	Member string `json:"member"`
	State  string `json:"state"`
	Error  string `json:"error,omitempty"`
}

func resultsOf(report streams.Report) []objectResult {
	results := make([]objectResult, len(report.Results))
	for i, r := range report.Results {
		if results[i] = (objectResult{Member: r.Member.Name, State: r.State.String()}); r.Err != nil {
			results[i].Error = r.Err.Error()
		}
	}
	return results
}
