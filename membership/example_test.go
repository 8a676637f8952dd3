package membership_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rmp/rmp/core/memnet"
	"github.com/rmp/rmp/membership"
)

func ExampleJoin() {
	ctx := context.Background()
	network := memnet.New(1) // leave Network out to use UDP

	first, err := membership.Join(ctx, membership.Config{Group: "workers", Name: "a", Network: network})
	if err != nil {
		log.Fatal(err)
	}
	defer first.Close()
	second, err := membership.Join(ctx, membership.Config{Group: "workers", Name: "b", Meta: "gpu", Network: network})
	if err != nil {
		log.Fatal(err)
	}
	defer second.Close()

	view, err := first.WaitForMembers(ctx, 2)
	if err != nil {
		log.Fatal(err)
	}
	joiner, _ := view.Member(second.Self().ID)
	fmt.Println(view.Reason, joiner.Name, joiner.Meta)
	// Output: join b gpu
}

func ExampleGroup_Lock() {
	ctx := context.Background()
	group, err := membership.Join(ctx, membership.Config{Group: "jobs", Founders: 1, Network: memnet.New(1)})
	if err != nil {
		log.Fatal(err)
	}
	defer group.Close()

	lock, err := group.Lock(ctx, 7)
	if err != nil {
		log.Fatal(err)
	}
	// Work here. Stop if lock.Lost() is closed, and give lock.Fence() with every write.
	_, err = group.TryLock(ctx, 7)
	fmt.Println(err)
	fmt.Println(lock.Unlock(ctx))
	// Output:
	// lock 7: the lock is taken
	// <nil>
}
