package replicated_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/rmp/rmp/core/memnet"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/replicated"
)

// exampleStore is a store in a group of one.
func exampleStore(ctx context.Context) (store *replicated.Store, stop func()) {
	bus, err := messaging.Join(ctx, membership.Config{Group: "shop", Founders: 1, Network: memnet.New(1)})
	if err == nil {
		store, err = replicated.OpenStore(ctx, bus, "default")
	}
	if err != nil {
		log.Fatal(err)
	}
	return store, func() { _ = errors.Join(store.Close(), bus.Close()) }
}

func ExampleOpenStore() {
	ctx := context.Background()
	// A real group has three founders, each with a Dir, and no Network.
	cfg := membership.Config{Group: "shop", Founders: 1, Network: memnet.New(1)}
	bus, err := messaging.Join(ctx, cfg)
	if err != nil {
		log.Fatal(err)
	}
	defer bus.Close()
	store, err := replicated.OpenStore(ctx, bus, "default")
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	revision, err := store.Put(ctx, "sku/1", []byte("12 in stock"))
	fmt.Println(revision, err)

	client, err := replicated.DialStore(ctx, cfg, "default")
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	fmt.Println(client.Update(ctx, "sku/1", []byte("11 in stock"), revision))
	fmt.Println(client.Update(ctx, "sku/1", []byte("10 in stock"), revision))
	// Output:
	// 1 <nil>
	// 2 <nil>
	// 0 conflict: "sku/1" is at revision 2
}

func ExampleStore_WatchAfter() {
	ctx := context.Background()
	store, stop := exampleStore(ctx)
	defer stop()

	if _, err := store.PutWith(ctx, replicated.Put{Key: "offers/tea", Value: []byte("2 for 1"), TTL: time.Millisecond}); err != nil {
		log.Fatal(err)
	}
	for change, err := range store.WatchAfter(ctx, "offers/", 0) {
		if err != nil {
			log.Fatal(err)
		}
		if fmt.Println(change.Revision, change.Kind, change.Key); change.Kind == replicated.ChangeExpire {
			break
		}
	}
	// Output:
	// 1 put offers/tea
	// 2 expire offers/tea
}

func ExampleStore_Lock() {
	ctx := context.Background()
	store, stop := exampleStore(ctx)
	defer stop()

	lock, err := store.Lock(ctx, "report", time.Minute)
	if err != nil {
		log.Fatal(err)
	}
	write := replicated.Txn{
		If:  []replicated.Condition{replicated.IfHeld(lock)},
		Put: []replicated.Put{{Key: "report", Value: []byte("done")}},
	}
	fmt.Println(store.Commit(ctx, write))
	fmt.Println(lock.Unlock(ctx))
	fmt.Println(store.Commit(ctx, write))
	// Output:
	// 2 <nil>
	// <nil>
	// 0 conflict: lock "report" is no longer held under this fence
}

func ExampleTable() {
	ctx := context.Background()
	store, stop := exampleStore(ctx)
	defer stop()

	stock := replicated.NewTable[*wrapperspb.Int64Value](store, "stock/")
	for range 2 {
		row, err := stock.Modify(ctx, "tea", func(n *wrapperspb.Int64Value) error {
			n.Value += 10
			return nil
		})
		fmt.Println(row.Key, row.Value.GetValue(), err)
	}
	// Output:
	// tea 10 <nil>
	// tea 20 <nil>
}
