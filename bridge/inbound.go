package bridge

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rmp/rmp/bridge/internal/header"
	"github.com/rmp/rmp/bridge/internal/route"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/messaging"
)

// feed is one pattern of NATS subjects that enters the group.
type feed struct {
	route.Route
	imported bool // by a mapping, and not through the bridge's own subjects
}

var errLoop = fmt.Errorf("%w: it has come back to the group that it left", errForbidden)

// inbound passes one feed's messages to the group, from one goroutine at a time.
type inbound struct {
	*term
	*feed
	header messaging.Header
	// The last subject, and what becomes of it.
	subject, renamed string
	refusal          error
}

func (t *term) newInbound(f *feed) *inbound {
	in := &inbound{term: t, feed: f}
	if f.imported {
		in.header = in.header.With(header.Imported, f.From)
	}
	return in
}

func (in *inbound) rename(subject string) (string, error) {
	renamed, _ := in.Apply(subject)
	if err := route.CheckSubject(renamed); err != nil {
		return "", err
	}
	if !in.imported && !allows(in.cfg.Allow.Publish, renamed) {
		return "", fmt.Errorf("%w: publishing to %q", errForbidden, renamed)
	}
	return renamed, nil
}

// admit queues a message for the group, or counts why not.
func (in *inbound) admit(ctx context.Context, msg *nats.Msg, h messaging.Header) error {
	if header.Passed(msg.Header, in.cfg.Prefix) {
		in.counters.looped.Add(1)
		return errLoop
	}
	if msg.Subject != in.subject {
		in.subject = msg.Subject
		in.renamed, in.refusal = in.rename(msg.Subject)
	}
	err := in.refusal
	if err == nil {
		err = in.publish(ctx, messaging.Message{Subject: in.renamed, Header: header.FromNATS(h, msg.Header), Data: msg.Data})
	}
	if err == nil {
		in.counters.in.Add(1)
	} else if isRefusal(err) {
		in.refuse(msg.Subject, err)
	}
	return err
}

// isRefusal tells a fault of the message from one of the group.
func isRefusal(err error) bool {
	return errors.Is(err, errForbidden) || errors.Is(err, messaging.ErrInvalid) || errors.Is(err, messaging.ErrTooLarge)
}

const (
	// maxUnconfirmed is how many requests wait for their messages to commit, before the next waits to be read.
	maxUnconfirmed = 4096
	// pendingCost is about what the NATS client spends on a message beyond its data.
	pendingCost = 256
)

// importCore subscribes to every feed before it returns, and goes on until ctx ends.
func (t *term) importCore(ctx context.Context, running *sync.WaitGroup) {
	for _, f := range t.cfg.feeds {
		in, unconfirmed := t.newInbound(f), make(chan string, maxUnconfirmed)
		sub, err := t.nc.Subscribe(f.From, func(msg *nats.Msg) { in.take(msg, unconfirmed) })
		if err == nil {
			sub.SetClosedHandler(func(string) { close(unconfirmed) })
			err = sub.SetPendingLimits(t.cfg.Buffer/pendingCost, t.cfg.Buffer)
		}
		if err != nil {
			t.Bridge.end(fmt.Errorf("subscribe to %s: %w", f.From, err))
			return
		}
		running.Go(func() { t.confirm(unconfirmed) })
		running.Go(func() { t.tend(ctx, sub) })
	}
}

// take answers only requests to the bridge's own subjects. Others are meant for someone else.
func (in *inbound) take(msg *nats.Msg, unconfirmed chan<- string) {
	err := in.admit(in.held, msg, in.header)
	if err != nil && !isRefusal(err) {
		in.drop(1, err)
	}
	switch {
	case msg.Reply == "" || in.imported:
	case err != nil:
		in.replyError(msg.Reply, err)
	default:
		select {
		case unconfirmed <- msg.Reply:
		case <-in.held.Done():
		}
	}
}

// confirm answers publishers, many for each trip round the group.
func (t *term) confirm(unconfirmed <-chan string) {
	var inboxes []string
	for {
		select {
		case inbox, open := <-unconfirmed:
			if !open {
				return
			}
			inboxes = append(inboxes[:0], inbox)
		case <-t.held.Done():
			return
		}
		for range len(unconfirmed) {
			inboxes = append(inboxes, <-unconfirmed)
		}
		_, err := t.barrier(t.held)
		for _, inbox := range inboxes {
			if err != nil {
				t.replyError(inbox, fmt.Errorf("%w: the bridge lost its place in the group", messaging.ErrOutcomeUnknown))
			} else {
				t.reply(inbox, &nats.Msg{})
			}
		}
	}
}

// tend counts what the NATS client drops, and ends the subscription: after its last message,
// unless the term has ended.
func (t *term) tend(ctx context.Context, sub *nats.Subscription) {
	for counted, going := 0, true; going; {
		going = wait.Pause(ctx, time.Second/4) == nil
		if dropped, err := sub.Dropped(); err == nil && dropped > counted {
			t.drop(dropped-counted, fmt.Errorf("%s arrives faster than the group takes it, and the buffer of %d bytes is full", sub.Subject, t.cfg.Buffer))
			counted = dropped
		}
	}
	if t.held.Err() == nil && sub.Drain() == nil {
		until(t.held, func() bool { return !sub.IsValid() })
	}
	_ = sub.Unsubscribe() // which fails if it has ended already
}
