package systems

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/rmp/rmp/bench/internal/member"
	"github.com/rmp/rmp/streams"
)

// openStreams has the first member send, and the others verify and discard.
func openStreams(ctx context.Context, spec member.Spec, _ member.Deliver) (member.Node, error) {
	bus, err := join(ctx, spec)
	if err != nil {
		return member.Node{}, err
	}
	node, err := streams.Open(ctx, bus, streams.Config{Receive: spec.Index > 0})
	if err != nil {
		return member.Node{}, err
	}
	if spec.Index > 0 {
		go func() { member.Fail(discardStreams(ctx, node)) }()
		return member.Node{Counters: countersOf(bus)}, nil
	}
	receivers, err := node.WaitForReceivers(ctx, spec.Members-1)
	return member.Node{Counters: countersOf(bus), Transfer: func(source io.Reader, size int64) error {
		report, err := node.Send(ctx, streams.Object{Name: subject, Size: size}, source, streams.Options{})
		unverified := func(r streams.Result) bool { return r.State != streams.Verified }
		if err == nil && (len(report.Results) != len(receivers) || slices.ContainsFunc(report.Results, unverified)) {
			return fmt.Errorf("not every receiver verified the stream: %+v", report.Results)
		}
		return err
	}}, err
}

func discardStreams(ctx context.Context, node *streams.Node) error {
	for {
		offer, err := node.Next(ctx)
		if err != nil {
			return err
		}
		reader, err := offer.Accept(ctx)
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, reader)
		if err := errors.Join(err, reader.Close()); err != nil {
			return err
		}
	}
}
