package main

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/replicated"
)

func nodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "node GROUP",
		Short: "Be a lasting member that serves the store",
		Long: `Hold a replica of the store, and serve rmp kv and rmp lock. Start as many nodes as
--founders says; more may join later. The store works while a majority of them do.
Without --data it is in memory, and is lost if a majority stop together.`,
		Example: `  rmp node shop --founders 1                      # to try it out
  rmp node shop --founders 3 --name a --data a/   # and likewise b and c`,
		Args: arguments("GROUP"),
	}
	dir := cmd.Flags().String("data", "", "keep the store in `DIR`, so that it outlasts every node's restart")
	allowEnvironment(cmd.Flags().Lookup("data"))
	var retain byteCount
	cmd.Flags().Var(&retain, "retain", "with --data, keep at least `SIZE` of the latest messages, for cat --after (default 16MiB)")
	allowEnvironment(cmd.Flags().Lookup("retain"))
	stopTimeout := cmd.Flags().Duration("stop-timeout", 20*time.Second, "on SIGTERM or Ctrl-C, wait at most `DURATION` while the others need this node's copy")
	allowEnvironment(cmd.Flags().Lookup("stop-timeout"))
	flags := addStoreFlags(cmd, lasting)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, err := flags.config(args[0])
		if err != nil {
			return err
		}
		if cfg.Dir, cfg.Retain = *dir, int64(retain); cfg.Founders == 0 && !cfg.NonVoter {
			return usageErrorf("--founders is missing: a store needs a quorum group, or each side of a partition " +
				"would keep its own; use --founders 3, or 1 to try it out")
		}
		if *stopTimeout < 0 {
			return usageErrorf("--stop-timeout cannot be negative; use 0 to stop at once")
		}
		return runNode(cmd.Context(), flags, cfg, *stopTimeout)
	}
	return cmd
}

func runNode(ctx context.Context, flags *storeFlags, cfg membership.Config, stopTimeout time.Duration) error {
	cfg.LeaveBehind = true // a node can load the store again, so it need never slow the others
	flags.http.alsoReady = flags.http.storeReady
	bus, err := flags.join(ctx, cfg)
	if err != nil {
		return unlessInterrupted(ctx, err)
	}
	err = unlessInterrupted(ctx, serveStore(ctx, bus, flags, cfg.Dir != "", stopTimeout))
	// A leave that nobody agreed to is no failure, but a directory that was not put in order is.
	if closed := bus.Close(); err == nil && errors.Is(closed, core.ErrDisk) {
		return closed
	}
	return err
}

func serveStore(ctx context.Context, bus *messaging.Bus, flags *storeFlags, durable bool, stopTimeout time.Duration) error {
	// Catching up takes as long as the store is large, so --timeout does not bound it.
	store, err := replicated.OpenStore(ctx, bus, flags.store)
	if err != nil {
		return err
	}
	flags.http.store.Store(store.Local())
	flags.log.Info("serving the store", "store", flags.store, "durable", durable)
	select {
	case <-ctx.Done():
		waitToStop(bus, flags.log, stopTimeout)
		return store.Close()
	case <-store.Done():
		return errors.Join(store.Err(), store.Close())
	}
}

// waitToStop goes on serving while the others need this node. A second signal ends the process, as in every command.
func waitToStop(bus *messaging.Bus, log hclog.Logger, limit time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	hint := time.AfterFunc(500*time.Millisecond, func() { log.Warn("a second signal stops this node at once", "stop-timeout", limit) })
	defer hint.Stop()
	if err := replicated.WaitUntilSafeToStop(ctx, bus); err != nil {
		log.Warn("stopping anyway", "error", err)
	}
}
