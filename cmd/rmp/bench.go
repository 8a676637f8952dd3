package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/messaging"
)

func benchCommand() *cobra.Command {
	var plan benchPlan
	cmd := &cobra.Command{
		Use:   "bench GROUP",
		Short: "Measure throughput and latency on your own network",
		Long: `Run this on each of several hosts. Once all have joined, they send as fast as they can for
--duration, then take turns to time one message at a time. Each prints everyone's results.
It fills the network, so give it a group of its own.`,
		Example: `  rmp bench speed --wait 3 --bind eth0 --key-file speed.key  # on each of three hosts
  rmp bench speed --size 1024                                # in two terminals`,
		Args: arguments("GROUP"),
	}
	cmd.Flags().IntVar(&plan.Members, "wait", 2, "start when the view has `N` members")
	cmd.Flags().IntVar(&plan.Size, "size", 100, "send messages of so many `BYTES`")
	cmd.Flags().DurationVar(&plan.Duration, "duration", 3*time.Second, "send for `D`")
	addQoSFlag(cmd, &plan.QoS)
	flags := addGroupFlags(cmd, lasting)
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return bench(cmd.Context(), flags, args[0], plan) }
	return cmd
}

func bench(ctx context.Context, flags *groupFlags, group string, plan benchPlan) error {
	switch {
	case plan.Members < 1 || plan.Members > core.MaxMembers:
		return usageErrorf("--wait: %d is not from 1 to %d", plan.Members, core.MaxMembers)
	case plan.Size < sequenceSize || plan.Size > messaging.MaxData:
		return usageErrorf("--size: %d is not from %d to %d", plan.Size, sequenceSize, messaging.MaxData)
	case plan.Duration <= 0:
		return usageErrorf("--duration: %v is not positive", plan.Duration)
	}
	cfg, err := flags.config(group)
	if err != nil {
		return err
	}
	gathering, cancel := flags.withTimeout(ctx)
	defer cancel()
	bus, err := flags.join(gathering, cfg)
	if err != nil {
		return err
	}
	defer bus.Close()
	sub, err := bus.Subscribe("bench.>")
	if err != nil {
		return err
	}
	flags.log.Info("waiting for every member to run rmp bench", "wait", plan.Members)
	if _, err := bus.Group().WaitForMembers(gathering, plan.Members); err != nil {
		return cmp.Or(ctx.Err(), bus.Group().Err(), tooFewMembers(bus, uint(plan.Members)))
	}
	results, err := runBench(ctx, bus, sub, plan)
	if err != nil {
		return err
	}
	return cmp.Or(printBench(results, flags.json), checkBench(results, plan.QoS))
}

// checkBench holds the results to what the QoS promises.
func checkBench(results []benchResult, qos core.QoS) error {
	var sent uint64
	for _, r := range results {
		sent += r.Sent
	}
	for _, r := range results {
		if qos.AtLeast(core.SourceOrdered) && r.Received != sent {
			return fmt.Errorf("%s received %d messages of %d", r.Member, r.Received, sent)
		}
		if qos.AtLeast(core.TotallyOrdered) && r.Order != results[0].Order {
			return fmt.Errorf("the orders of %s and %s differ", results[0].Member, r.Member)
		}
	}
	return nil
}

func slowestOf(results []benchResult) benchResult {
	return slices.MinFunc(results, func(a, b benchResult) int { return cmp.Compare(a.Rate, b.Rate) })
}

func printBench(results []benchResult, asJSON bool) error {
	if asJSON {
		for _, r := range results {
			if err := printJSON(r); err != nil {
				return err
			}
		}
		return nil
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "MEMBER\tRECEIVED MSG/S\tMB/S\tP50 µs\tP99 µs\tLOSS\tORDER\tPATH")
	for _, r := range results {
		fmt.Fprintf(table, "%s\t%s\t%.1f\t%.0f\t%.0f\t%.2f%%\t%s\t%s\n", printable(r.Member), withCommas(uint64(r.Rate)),
			r.ByteRate/1e6, r.P50, r.P99, 100*r.Loss, printable(r.Order), printable(r.Path))
	}
	return table.Flush()
}

func withCommas(n uint64) string {
	if n < 1000 {
		return strconv.FormatUint(n, 10)
	}
	return fmt.Sprintf("%s,%03d", withCommas(n/1000), n%1000)
}
