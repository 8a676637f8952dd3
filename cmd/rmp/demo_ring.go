package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sync/errgroup"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
)

type demoSeat struct {
	Group, Name, Bind string
	Founders          int
	Peers             []string
}

var joinStep = newDemoStep("join", func(ctx context.Context, m *demoMember, seat demoSeat) (addr string, err error) {
	m.name = seat.Name
	m.bus, err = messaging.Join(ctx, membership.Config{
		Group: seat.Group, Name: seat.Name, Bind: seat.Bind, Founders: seat.Founders,
		FailTimeout: 3 * time.Second, // the machine may be busy with more than the demo
		Peers:       seat.Peers, Unicast: len(seat.Peers) > 0,
		Logger: hclog.New(&hclog.LoggerOptions{Name: seat.Name, Output: os.Stderr}),
	})
	if err != nil {
		return "", err
	}
	if m.events, err = m.bus.Subscribe("bench.>", "demo.>"); err != nil {
		return "", err
	}
	_, err = m.bus.Group().WaitForMembers(ctx, seat.Founders)
	return m.bus.Group().Self().Addr.String(), err
})

func showJoin(ctx context.Context, d *demo) error {
	addrs := make([]string, len(d.members))
	group, ctx := errgroup.WithContext(ctx)
	for i, member := range d.members {
		seat := demoSeat{Group: d.config.Group, Name: member.name, Founders: d.config.Founders, Peers: d.config.Peers}
		if d.config.Unicast {
			seat.Bind = d.config.Peers[i]
		}
		group.Go(func() (err error) {
			addrs[i], err = joinStep.on(ctx, member, seat)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for i, member := range d.members {
		d.say("%-5s  pid %d  %s", member.name, member.pid, addrs[i])
	}
	return nil
}

var benchStep = newDemoStep("bench", func(ctx context.Context, m *demoMember, plan benchPlan) ([]benchResult, error) {
	return runBench(ctx, m.bus, m.events, plan)
})

func showOrder(ctx context.Context, d *demo) error {
	plan := benchPlan{Members: len(d.members), Size: 100, Duration: time.Second, QoS: core.MajorityResilient}
	reports, err := benchStep.onEach(ctx, d.members, plan)
	if err != nil {
		return err
	}
	results := reports[0]
	for _, r := range results {
		d.say("%-5s  sent %9s  received %10s  order %s", r.Member, withCommas(r.Sent), withCommas(r.Received), r.Order)
	}
	if err := checkBench(results, plan.QoS); err != nil {
		return err
	}
	slowest := slowestOf(results)
	d.say("The orders match. Path: %s.", slowest.Path)
	d.say("%s messages of %d bytes a second, at the slowest member.", withCommas(uint64(slowest.Rate)), plan.Size)
	d.say("One at a time, %.0f µs from send to delivery (p99 %.0f µs), with a majority holding each.", slowest.P50, slowest.P99)
	return nil
}

// pulsesEachSide is how many messages the group delivers before the kill, and after it.
const pulsesEachSide = 1000

type survival struct {
	View  []string
	Pause time.Duration
	Order string
}

// pulseStep keeps one message of this member's under way. It returns once the group has gone
// on without the victim or, in the victim, once it is time to die.
var pulseStep = newDemoStep("pulse", func(ctx context.Context, m *demoMember, victim string) (survival, error) {
	var (
		s     survival
		order orderDigest
		last  time.Time
		left  = pulsesEachSide
	)
	pulse := func() error { return m.bus.Publish(ctx, "demo.pulse", nil) }
	if err := pulse(); err != nil {
		return s, err
	}
	for event, err := range m.events.Events(ctx) {
		switch {
		case err != nil:
			return s, err
		case event.Kind == messaging.EventView:
			s.View = event.View.Names()
		case event.Kind != messaging.EventMessage:
			return s, fmt.Errorf("got a %v", event.Kind)
		case event.Subject == "demo.pulse":
			now := time.Now()
			if !last.IsZero() {
				s.Pause = max(s.Pause, now.Sub(last))
			}
			last = now
			order.add(event.Sender.ID, event.Position)
			if event.Sender.Name == m.name {
				if err := pulse(); err != nil {
					return s, err
				}
			}
			if m.name == victim || s.View != nil && !slices.Contains(s.View, victim) {
				left--
			}
		}
		if left == 0 {
			break
		}
	}
	s.Order = order.String()
	return s, nil
})

func showFailure(ctx context.Context, d *demo) error {
	victim, survivors := d.members[0], d.members[1:]
	var results []survival
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		results, err = pulseStep.onEach(ctx, survivors, victim.name)
		return err
	})
	group.Go(func() error {
		_, err := pulseStep.on(ctx, victim, victim.name)
		victim.kill()
		return err
	})
	if err := group.Wait(); err != nil {
		return err
	}
	d.say("kill -9 %d (%s), while messages flow.", victim.pid, victim.name)
	var pause time.Duration
	for i, r := range results {
		if pause = max(pause, r.Pause); r.Order != results[0].Order {
			return fmt.Errorf("the orders of %s and %s differ", survivors[0].name, survivors[i].name)
		}
	}
	d.say("Delivery paused for %v.", pause.Round(100*time.Microsecond))
	d.say("%s went on, and their orders still match.", strings.Join(slices.Sorted(slices.Values(results[0].View)), " and "))
	return nil
}
