package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/messaging"
)

const (
	// lastLinesTimeout is how long an interrupted cat waits for stdout to take what it has.
	lastLinesTimeout = time.Second
	// stragglerTimeout outlasts the default --slow-timeout.
	stragglerTimeout = time.Minute
)

type cat struct {
	*groupFlags
	wait, count       uint
	qos               core.QoS
	subject           string
	after             string
	listen, positions bool
}

func catCommand() *cobra.Command {
	c := &cat{}
	cmd := &cobra.Command{
		Use:   "cat GROUP",
		Short: "Send each line of stdin, and print every member's lines in one order",
		Long: `Send each line of stdin to the group, and print each delivered message as a line, this
member's included. It goes on printing after stdin ends, until Ctrl-C or --count.`,
		Example: `  rmp cat chat                                   # in two terminals
  seq 1000 | rmp cat sums --wait 3 --count 3000  # three times: all print the same
  rmp cat shop --listen --positions --after 81920  # go on where an earlier cat stopped
  rmp cat orders --listen --json --bind eth0 --key-file orders.key`,
		Args: arguments("GROUP"),
		RunE: func(cmd *cobra.Command, args []string) error { return c.run(cmd.Context(), args[0]) },
	}
	flags := cmd.Flags()
	flags.UintVar(&c.wait, "wait", 0, "send nothing until the view has `N` members")
	flags.UintVar(&c.count, "count", 0, "leave after printing `N` messages")
	flags.StringVar(&c.subject, "subject", "", "send on `SUBJECT` and print only it; a pattern only prints (default: send on \"cat\", print all)")
	flags.BoolVar(&c.listen, "listen", false, "receive without joining the ring, and ignore stdin")
	flags.BoolVar(&c.positions, "positions", false, "print each message's position before it, for --after")
	flags.StringVar(&c.after, "after", "", "in a durable group, first print the messages after `POSITION`, or all that are kept if it is \"oldest\"")
	addQoSFlag(cmd, &c.qos)
	c.groupFlags = addGroupFlags(cmd, lasting)
	return cmd
}

func addQoSFlag(cmd *cobra.Command, qos *core.QoS) {
	cmd.Flags().TextVar(qos, "qos", core.MajorityResilient,
		"send at `LEVEL`: unreliable, unordered, source, causal, total, K-resilient, majority or all")
	cmd.Flag("qos").DefValue = "majority"
	completeFlag(cmd, "qos", "unreliable", "unordered", "source", "causal", "total", "2-resilient", "majority", "all")
}

func (c *cat) run(ctx context.Context, group string) error {
	wanted, err := c.subscription()
	if err != nil {
		return err
	}
	if c.wait > core.MaxMembers {
		return usageErrorf("--wait: a group has at most %d members", core.MaxMembers)
	}
	cfg, err := c.config(group)
	if err != nil {
		return err
	}
	cfg.Listen = c.listen
	gathering, cancel := c.withTimeout(ctx)
	defer cancel()
	bus, err := c.join(gathering, cfg)
	if err != nil {
		return unlessInterrupted(ctx, err)
	}
	defer bus.Close()
	sub, err := bus.SubscribeWith(wanted)
	if err != nil {
		return err
	}
	return c.relay(ctx, gathering, bus, sub)
}

func (c *cat) subscription() (cfg messaging.SubscribeConfig, err error) {
	cfg.Subjects = []string{cmp.Or(c.subject, ">")}
	if err := messaging.CheckPattern(cfg.Subjects[0]); err != nil {
		return cfg, usageErrorf("--subject: %w", err)
	}
	switch c.after {
	case "":
	case "oldest":
		cfg.Start = messaging.StartOldest
	default:
		cfg.Start = messaging.StartAfter
		if cfg.After, err = strconv.ParseUint(c.after, 10, 64); err != nil {
			return cfg, usageErrorf(`--after: %q is not "oldest" or a position, as --positions prints them`, c.after)
		}
	}
	return cfg, nil
}

// relay sends and prints until one of them fails, the count is reached, or ctx ends. Neither
// stdin nor stdout can be interrupted, so each has a goroutine that may be left behind.
func (c *cat) relay(ctx, gathering context.Context, bus *messaging.Bus, sub *messaging.Subscription) error {
	growPipe(os.Stdin)
	growPipe(os.Stdout)
	gathered := make(chan struct{})
	printer := &linePrinter{
		out: dataOutput(), json: c.json, log: c.log, self: bus.Group().Self().ID,
		positions: c.positions,
		count:     c.count, wait: c.wait, gathered: gathered,
	}
	if c.after != "" {
		printer.presentView = bus.Group().View().ID
	}
	printed := make(chan error, 1)
	go func() { printed <- printer.print(sub) }()
	sender := newLineSender(bus, messaging.Message{Subject: cmp.Or(c.subject, "cat"), QoS: c.qos})
	leaveAndDrain := func() error {
		err := bus.Close()
		awaitLastLines(printed)
		return c.accountForLines(sender, printer, err)
	}

	sent := make(chan error, 1)
	tooLate := gathering.Done()
	for {
		select {
		case <-gathered:
			gathered, tooLate = nil, nil
			if !c.listen {
				go func() { sent <- sender.send(ctx, os.Stdin) }()
				go c.warnOfDoubts(ctx, bus)
			}
		case <-tooLate:
			if tooLate = nil; ctx.Err() == nil && len(bus.Group().View().Members) < int(c.wait) {
				return tooFewMembers(bus, c.wait)
			}
		case err := <-sent:
			if err != nil && ctx.Err() == nil && bus.Group().Err() == nil {
				return errors.Join(err, leaveAndDrain())
			}
		case err := <-printed:
			sub.Close()
			if err != nil && !errors.Is(err, syscall.EPIPE) {
				return explainStop(err)
			}
			// The others may be counting on every line that was taken from stdin, so this
			// waits for a slow group for longer than Close would.
			sender.finish(ctx)
			flushed := unlessInterrupted(ctx, bus.Flush(ctx))
			c.awaitStragglers(ctx, bus)
			return c.accountForLines(sender, printer, cmp.Or(flushed, bus.Close()))
		case <-ctx.Done():
			return leaveAndDrain()
		}
	}
}

func awaitLastLines(printed <-chan error) {
	select {
	case <-printed: // it only says that the bus has closed
	case <-time.After(lastLinesTimeout):
	}
}

// awaitStragglers returns once every member holds all that this one has printed. A line is
// printed when a majority holds it, and that majority may be about to leave together.
func (c *cat) awaitStragglers(ctx context.Context, bus *messaging.Bus) {
	if c.listen || !bus.Group().Status().Quorum {
		return
	}
	limited, cancel := context.WithTimeout(ctx, stragglerTimeout)
	defer cancel()
	err := bus.Send(limited, messaging.Message{Subject: messaging.ReservedPrefix + "cat.leaving", QoS: core.TotallyResilient})
	if err != nil && ctx.Err() == nil {
		c.log.Warn("leaving, though some members may lack the last lines", "error", err)
	}
}

// warnOfDoubts tells at once, and not only at the end, of lines that were under way when
// this member was cut off.
func (c *cat) warnOfDoubts(ctx context.Context, bus *messaging.Bus) {
	for tick := time.Tick(time.Second); ; {
		select {
		case <-tick:
		case <-bus.Group().Done():
			return
		}
		if err := bus.Flush(ctx); err != nil && ctx.Err() == nil {
			c.log.Warn("some lines may not have been delivered", "error", err)
		}
	}
}

// accountForLines fails if a line that was sent is still in doubt after leaving. A line that
// came back at a resilient QoS has reached everyone, whatever was thought before.
func (c *cat) accountForLines(sender *lineSender, printer *linePrinter, leaving error) error {
	stats := sender.bus.Stats()
	switch {
	case printer.own.Load() == sender.lines.Load() && c.qos.AtLeast(core.MajorityResilient):
		return nil
	case leaving != nil:
		return fmt.Errorf("the last lines may not have been delivered: %w", leaving)
	case stats.Failed > 0:
		return fmt.Errorf("%d lines may not have been delivered, since this member was cut off as it sent them", stats.Failed)
	}
	return nil
}

func tooFewMembers(bus *messaging.Bus, want uint) error {
	return fmt.Errorf("timed out with %d of %d members: start the others with the same group name and key (--key-file); "+
		"where multicast does not reach them, use --peers", len(bus.Group().View().Members), want)
}

// explainStop adds advice to the error that ended a lasting member.
func explainStop(err error) error {
	if errors.Is(err, messaging.ErrHistoryGone) {
		return fmt.Errorf("%w; --after oldest prints what is left", err)
	}
	if errors.Is(err, core.ErrEvicted) {
		return fmt.Errorf("%w; unless rmp member remove did that, this member was too slow: read its output faster or raise --slow-timeout on every member", err)
	}
	return err
}
