package main

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
)

// The members of a run keep in step by the group's own order.
const (
	benchLoad     = "bench.load"
	benchLoadDone = "bench.done"
	benchProbe    = "bench.probe"
	benchReport   = "bench.result" // also ends its sender's turn to probe

	sequenceSize = 8
	maxProbes    = 2000
)

type benchPlan struct {
	Members, Size int
	Duration      time.Duration
	QoS           core.QoS
}

type benchResult struct {
	Member   string  `json:"member"`
	Sent     uint64  `json:"sent"`
	Received uint64  `json:"received"`
	Rate     float64 `json:"messages_per_second"`
	ByteRate float64 `json:"bytes_per_second"`
	P50      float64 `json:"p50_us"`
	P99      float64 `json:"p99_us"`
	Loss     float64 `json:"loss"`
	Order    string  `json:"order"`
	Path     string  `json:"path"`
}

// orderDigest is the same for two members only if they add the same messages in the same
// order. It costs too little to slow what it measures.
type orderDigest uint64

func (d *orderDigest) add(sender membership.MemberID, sequence uint64) {
	for _, word := range [...]uint64{uint64(sender), sequence} {
		mixed := (uint64(*d) ^ word) * 0x9e3779b97f4a7c15
		*d = orderDigest(mixed ^ mixed>>32)
	}
}

func (d orderDigest) String() string { return fmt.Sprintf("%016x", uint64(d)) }

type benchRun struct {
	benchPlan
	bus  *messaging.Bus
	sub  *messaging.Subscription
	view *membership.View
	own  benchResult
}

// runBench takes this member through a run, and returns every member's result.
func runBench(ctx context.Context, bus *messaging.Bus, sub *messaging.Subscription, plan benchPlan) ([]benchResult, error) {
	b := &benchRun{benchPlan: plan, bus: bus, sub: sub, own: benchResult{Member: bus.Group().Self().Name}}
	for b.view == nil || len(b.view.Members) < plan.Members {
		event, err := sub.Next(ctx)
		if err != nil {
			return nil, err
		}
		if event.Kind == messaging.EventView {
			b.view = event.View
		}
	}
	group, loading := errgroup.WithContext(ctx)
	group.Go(func() error { return b.sendLoad(loading) })
	group.Go(func() error { return b.receiveLoad(loading) })
	if err := group.Wait(); err != nil {
		return nil, err
	}
	b.describePath()
	return b.takeTurns(ctx)
}

func (b *benchRun) sendLoad(ctx context.Context) error {
	var over atomic.Bool
	defer time.AfterFunc(b.Duration, func() { over.Store(true) }).Stop()
	message := messaging.Message{Subject: benchLoad, QoS: b.QoS, Data: make([]byte, b.Size)}
	var sent uint64
	for ; sent == 0 || !over.Load(); sent++ {
		binary.BigEndian.PutUint64(message.Data, sent)
		if err := b.bus.PublishMessage(ctx, message); err != nil {
			return err
		}
	}
	b.own.Sent = sent
	return b.bus.Publish(ctx, benchLoadDone, nil)
}

func (b *benchRun) receiveLoad(ctx context.Context) error {
	var (
		order           orderDigest
		received, bytes uint64
		sending         = len(b.view.Members)
		began           = time.Now()
	)
	for event, err := range b.sub.Events(ctx) {
		if err != nil || event.Kind != messaging.EventMessage {
			return disturbance(event, err)
		}
		if event.Subject == benchLoad && len(event.Data) >= sequenceSize {
			order.add(event.Sender.ID, binary.BigEndian.Uint64(event.Data))
			received, bytes = received+1, bytes+uint64(len(event.Data))
		} else if event.Subject == benchLoadDone {
			if sending--; sending == 0 {
				break
			}
		}
	}
	seconds := time.Since(began).Seconds()
	b.own.Received, b.own.Order = received, order.String()
	b.own.Rate, b.own.ByteRate = float64(received)/seconds, float64(bytes)/seconds
	return nil
}

func (b *benchRun) describePath() {
	stats := b.bus.Group().Stats()
	path := []string{"multicast", "a system call per datagram", "no offload"}
	if !stats.Multicast || stats.UnicastPeers > 0 {
		path[0] = "unicast"
	}
	if stats.Batched {
		path[1] = "batched"
	}
	if stats.Offload {
		path[2] = "offloaded"
	}
	b.own.Path = strings.Join(path, ", ")
	b.own.Loss = float64(stats.SegmentsMissed) / float64(max(stats.SegmentsReceived, stats.SegmentsMissed, 1))
}

// takeTurns has each member measure its latency while the others are quiet, and then report.
func (b *benchRun) takeTurns(ctx context.Context) ([]benchResult, error) {
	results := make([]benchResult, len(b.view.Members))
	for i, member := range b.view.Members {
		if member.ID == b.bus.Group().Self().ID {
			if err := b.probe(ctx); err != nil {
				return nil, err
			}
		}
		report, err := b.await(ctx, benchReport)
		if err != nil {
			return nil, err
		}
		if err := json.Unmarshal(report, &results[i]); err != nil {
			return nil, fmt.Errorf("the result of %s: %w", member.Name, err)
		}
	}
	slices.SortFunc(results, func(a, b benchResult) int { return strings.Compare(a.Member, b.Member) })
	return results, nil
}

func (b *benchRun) probe(ctx context.Context) error {
	message := messaging.Message{Subject: benchProbe, QoS: b.QoS, Data: make([]byte, b.Size)}
	var micros []float64
	for began := time.Now(); len(micros) == 0 || len(micros) < maxProbes && time.Since(began) < b.Duration/3; {
		sent := time.Now()
		if err := b.bus.PublishMessage(ctx, message); err != nil {
			return err
		}
		if _, err := b.await(ctx, benchProbe); err != nil {
			return err
		}
		micros = append(micros, float64(time.Since(sent))/float64(time.Microsecond))
	}
	slices.Sort(micros)
	b.own.P50, b.own.P99 = micros[len(micros)/2], micros[len(micros)*99/100]
	report, err := json.Marshal(b.own)
	if err != nil {
		return err
	}
	return b.bus.Publish(ctx, benchReport, report)
}

// await returns the next report, or this member's own next probe.
func (b *benchRun) await(ctx context.Context, subject string) ([]byte, error) {
	for {
		event, err := b.sub.Next(ctx)
		if err != nil || event.Kind != messaging.EventMessage {
			return nil, disturbance(event, err)
		}
		if event.Subject == subject && (subject == benchReport || event.Sender.Name == b.own.Member) {
			return event.Data, nil
		}
	}
}

func disturbance(event messaging.Event, err error) error {
	switch {
	case err != nil:
		return err
	case event.Kind == messaging.EventView:
		return fmt.Errorf("the members changed during the run (%v): check that all are running, and that --wait counts them all", event.View.Reason)
	}
	return errors.New("this member was cut off during the run: rmp doctor tests the network")
}
