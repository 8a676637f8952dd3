package main

import (
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/replicated"
)

const (
	demoStore   = "demo"
	demoWriters = 64
)

var openStoreStep = newDemoStep("open store", func(ctx context.Context, m *demoMember, name string) (struct{}, error) {
	_, err := replicated.OpenStore(ctx, m.bus, name)
	return struct{}{}, err
})

// showStore has a group of its own, since a group of three can spare only one.
func showStore(ctx context.Context, first *demo) (err error) {
	d := &demo{config: membership.Config{Group: first.config.Group + "-store", Founders: 3, Unicast: first.config.Unicast}}
	defer d.stop()
	if d.config.Unicast {
		if d.config.Peers, err = freeLoopbackPorts(d.config.Founders); err != nil {
			return err
		}
	}
	for _, name := range []string{"dave", "erin", "frank"} {
		member, err := startDemoProcess(name)
		if err != nil {
			return err
		}
		d.members = append(d.members, member)
	}
	if err := showJoin(ctx, d); err != nil {
		return err
	}
	if _, err := openStoreStep.onEach(ctx, d.members, demoStore); err != nil {
		return err
	}
	store, err := replicated.DialStore(ctx, d.config, demoStore)
	if err != nil {
		return err
	}
	defer store.Close()
	return countThroughKill(ctx, d, store)
}

// countThroughKill has each writer count up by compare-and-set, so that a write that is lost or doubled shows.
func countThroughKill(ctx context.Context, d *demo, store *replicated.Store) error {
	const each = 400
	victim, began := d.members[0], time.Now()
	var written atomic.Int64
	writers, writing := errgroup.WithContext(ctx)
	for w := range demoWriters {
		writers.Go(func() (err error) {
			var revision uint64
			for n := 1; n <= each && err == nil; n++ {
				revision, err = store.Update(writing, fmt.Sprint("counter/", w), []byte(strconv.Itoa(n)), revision)
				if written.Add(1) == demoWriters*each/2 {
					victim.kill()
				}
			}
			return err
		})
	}
	if err := writers.Wait(); err != nil {
		return err
	}
	d.say("%d writers in a client made %d compare-and-sets, at %.0f a second.",
		demoWriters, written.Load(), float64(written.Load())/time.Since(began).Seconds())
	d.say("kill -9 %d (%s) came halfway.", victim.pid, victim.name)
	page, err := store.List(ctx, replicated.ListOptions{Prefix: "counter/"})
	if err != nil {
		return err
	}
	for _, counter := range page.Objects {
		if string(counter.Value) != strconv.Itoa(each) {
			return fmt.Errorf("%s is %q, and should be %d", counter.Key, counter.Value, each)
		}
	}
	if len(page.Objects) != demoWriters || page.Revision != demoWriters*each {
		return fmt.Errorf("the store has %d counters at revision %d", len(page.Objects), page.Revision)
	}
	d.say("The store is at revision %d: no write was lost, and none applied twice.", page.Revision)
	return nil
}
