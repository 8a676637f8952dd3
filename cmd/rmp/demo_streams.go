package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/rmp/rmp/streams"
)

// demoTransfer is what one member made of the object.
type demoTransfer struct {
	Digest streams.Digest
	Size   int64
	Took   time.Duration
}

// streamStep has the member of the given name send, and the others receive.
var streamStep = newDemoStep("stream", func(ctx context.Context, m *demoMember, sender string) (demoTransfer, error) {
	node, err := streams.Open(ctx, m.bus, streams.Config{Receive: m.name != sender})
	if err != nil {
		return demoTransfer{}, err
	}
	defer node.Close()
	if m.name != sender {
		return receiveDemoObject(ctx, node)
	}
	if _, err := node.WaitForReceivers(ctx, len(m.bus.Group().View().Members)-1); err != nil {
		return demoTransfer{}, err
	}
	obj, began := streams.Object{Name: "model.bin", Size: 64 << 20}, time.Now()
	report, err := node.Send(ctx, obj, io.LimitReader(rand.NewChaCha8([32]byte{}), obj.Size), streams.Options{})
	return demoTransfer{report.Object.Digest, report.Sent, time.Since(began)}, err
})

func receiveDemoObject(ctx context.Context, node *streams.Node) (demoTransfer, error) {
	offer, err := node.Next(ctx)
	if err != nil {
		return demoTransfer{}, err
	}
	r, err := offer.Accept(ctx)
	if err != nil {
		return demoTransfer{}, err
	}
	defer r.Close()
	size, err := io.Copy(io.Discard, r)
	return demoTransfer{Digest: r.Object().Digest, Size: size}, err
}

func showStream(ctx context.Context, d *demo) error {
	sender := d.members[0].name
	transfers, err := streamStep.onEach(ctx, d.members, sender)
	if err != nil {
		return err
	}
	sent := transfers[0]
	for i, got := range transfers[1:] {
		name := d.members[i+1].name
		if got.Digest != sent.Digest || got.Size != sent.Size {
			return fmt.Errorf("%s has %d bytes with SHA-256 %v, not %d with %v", name, got.Size, got.Digest, sent.Size, sent.Digest)
		}
		d.say("%s verified %s, SHA-256 %.16s", name, byteSize(got.Size), got.Digest)
	}
	d.say("%s sent it to both in %v: %.0f MB/s.", sender, sent.Took.Round(time.Millisecond), float64(sent.Size)/1e6/sent.Took.Seconds())
	return nil
}
