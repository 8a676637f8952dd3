package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/rmp/rmp/membership"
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
	flags := addStoreFlags(cmd, lasting)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, err := flags.config(args[0])
		if err != nil {
			return err
		}
		if cfg.Dir = *dir; cfg.Founders == 0 {
			return usageErrorf("--founders is missing: a store needs a quorum group, or each side of a partition " +
				"would keep its own; use --founders 3, or 1 to try it out")
		}
		return unlessInterrupted(cmd.Context(), runNode(cmd.Context(), flags, cfg))
	}
	return cmd
}

func runNode(ctx context.Context, flags *storeFlags, cfg membership.Config) error {
	flags.http.alsoReady = func() error {
		if flags.http.store.Load() == nil {
			return errors.New("the store is catching up")
		}
		return nil
	}
	bus, err := flags.join(ctx, cfg)
	if err != nil {
		return err
	}
	defer bus.Close()
	// Catching up takes as long as the store is large, so --timeout does not bound it.
	store, err := replicated.OpenStore(ctx, bus, flags.store)
	if err != nil {
		return err
	}
	flags.http.store.Store(store.Local())
	flags.log.Info("serving the store", "store", flags.store, "durable", cfg.Dir != "")
	select {
	case <-ctx.Done():
		return store.Close()
	case <-store.Done():
		return errors.Join(store.Err(), store.Close())
	}
}
