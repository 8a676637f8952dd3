package bridge

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/rmp/rmp/bridge/internal/header"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/rpc"
)

const (
	maxRequests    = 1024
	defaultTimeout = 10 * time.Second
	maxTimeout     = time.Hour
)

// request is a NATS client's. Its name is what follows the endpoint's part of the subject.
type request struct {
	name   string
	header nats.Header
	data   []byte
}

type endpoint func(context.Context, request) (*nats.Msg, error)

// desk answers requests, each in a goroutine of its own.
type desk struct {
	*Bridge
	ctx     context.Context
	timeout time.Duration

	mu      sync.Mutex
	busy    int
	closed  bool
	working sync.WaitGroup
}

func (d *desk) take(base string, serve endpoint, msg *nats.Msg) {
	d.counters.requests.Add(1)
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.closed:
		d.fail(msg, fmt.Errorf("%w: the bridge is closing", errBusy))
	case d.busy == maxRequests:
		d.fail(msg, fmt.Errorf("%w: the bridge has its limit of %d requests under way", errBusy, maxRequests))
	default:
		d.busy++
		d.working.Go(func() {
			d.answer(serve, msg, request{strings.TrimPrefix(msg.Subject, base), msg.Header, msg.Data})
			d.mu.Lock()
			defer d.mu.Unlock()
			d.busy--
		})
	}
}

func (d *desk) answer(serve endpoint, msg *nats.Msg, req request) {
	timeout, err := req.duration(header.Timeout, d.timeout)
	if err == nil && header.Passed(req.header, d.cfg.Prefix) {
		err = errLoop
	}
	if err != nil {
		d.fail(msg, err)
		return
	}
	ctx, cancel := context.WithTimeout(d.ctx, min(timeout, maxTimeout))
	defer cancel()
	if reply, err := serve(ctx, req); err != nil {
		d.fail(msg, err)
	} else {
		d.reply(msg.Reply, reply)
	}
}

func (d *desk) fail(msg *nats.Msg, err error) {
	d.counters.failed.Add(1)
	if msg.Reply == "" {
		d.warn(&d.counters.refusalLog, "a request with no reply subject failed", "subject", msg.Subject, "error", err)
	}
	d.replyError(msg.Reply, err)
}

func (d *desk) close() {
	d.mu.Lock()
	d.closed = true
	d.mu.Unlock()
	d.working.Wait()
}

func (r request) duration(field string, otherwise time.Duration) (time.Duration, error) {
	text := r.header.Get(field)
	if text == "" {
		return otherwise, nil
	}
	d, err := time.ParseDuration(text)
	if err != nil || d <= 0 {
		return 0, invalidf("%s: %q is not a duration such as 30s", field, text)
	}
	return d, nil
}

// startRequests runs the micro service. Every bridge does, and NATS gives each request to one.
func (b *Bridge) startRequests() error {
	ctx, cancel := context.WithCancel(b.life)
	d, client := &desk{Bridge: b, ctx: ctx, timeout: defaultTimeout}, rpc.NewClient(b.bus)
	endpoints := map[string]endpoint{"rpc": caller{b, client}.call, "kv": b.useStore}
	service, err := d.advertise(endpoints)
	b.serving.Go(func() {
		defer client.Close()
		defer cancel()
		if err == nil {
			d.attend(service, endpoints)
		}
		defer time.AfterFunc(patience, cancel).Stop()
		d.close()
	})
	return err
}

// attend withdraws the service while this member has no quorum, so that requests go to bridges that do.
func (d *desk) attend(service micro.Service, endpoints map[string]endpoint) {
	for wait.Pause(d.open, 4*tick) == nil {
		switch quorum := d.bus.Group().Status().Quorum; {
		case !quorum:
			_ = service.Stop() // it is tried again
		case service.Stopped():
			if again, err := d.advertise(endpoints); err == nil {
				service = again
			}
		}
	}
	_ = service.Stop() // which fails only if the connection is closed
}

func (d *desk) advertise(endpoints map[string]endpoint) (micro.Service, error) {
	group := d.bus.Group()
	service, err := micro.AddService(d.nc, micro.Config{
		Name: "rmp-bridge", Version: "1.0.0", Description: fmt.Sprintf("Bridge to the rmp group %q", group.GroupName()),
		Metadata: map[string]string{
			"group": group.GroupName(), "member": group.Self().Name, "jetstream": strconv.FormatBool(d.cfg.JetStream),
			"publish": d.cfg.Prefix + ".pub.>", "subscribe": d.cfg.Prefix + ".msg.>",
		},
		StatsHandler: func(*micro.Endpoint) any { return d.Stats() },
	})
	if err != nil {
		return nil, err
	}
	for name, serve := range endpoints {
		base := d.cfg.Prefix + "." + name + "."
		// A micro.Request must not be answered after its handler has returned, so the desk has a copy.
		handler := func(r micro.Request) {
			d.take(base, serve, &nats.Msg{Subject: r.Subject(), Reply: r.Reply(), Header: nats.Header(r.Headers()), Data: r.Data()})
		}
		if err := service.AddEndpoint(name, micro.HandlerFunc(handler), micro.WithEndpointSubject(base+">")); err != nil {
			_ = service.Stop()
			return nil, err
		}
	}
	return service, nil
}
