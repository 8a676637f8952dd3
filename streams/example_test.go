package streams_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/rmp/rmp/core/memnet"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/streams"
)

func check[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// pair joins alice and bob in memory. Only bob receives.
func pair(ctx context.Context) (alice, bob *streams.Node, stop func()) {
	cfg := membership.Config{Group: "files", Name: "alice", Bind: "10.0.0.1", Network: memnet.New(1)}
	first := check(messaging.Join(ctx, cfg))
	cfg.Name, cfg.Bind = "bob", "10.0.0.2"
	second := check(messaging.Join(ctx, cfg))
	alice = check(streams.Open(ctx, first, streams.Config{}))
	bob = check(streams.Open(ctx, second, streams.Config{Receive: true}))
	return alice, bob, func() {
		alice.Close()
		bob.Close()
		first.Close()
		second.Close()
	}
}

func printNext(ctx context.Context, node *streams.Node) {
	offer := check(node.Next(ctx))
	r := check(offer.Accept(ctx))
	defer r.Close() // tells the sender the result
	fmt.Printf("%s from %s: %s\n", offer.Name, offer.From.Name, check(io.ReadAll(r)))
}

func ExampleNode_Send() {
	ctx := context.Background()
	alice, bob, stop := pair(ctx)
	defer stop()
	go printNext(ctx, bob)

	check(alice.WaitForReceivers(ctx, 1))
	report := check(alice.Send(ctx, streams.Object{Name: "greeting"}, strings.NewReader("hello"), streams.Options{}))
	for _, result := range report.Results {
		fmt.Println(result.Member.Name, result.State)
	}
	// Output:
	// greeting from alice: hello
	// bob verified
}

func ExampleNode_CreateTo() {
	ctx := context.Background()
	alice, bob, stop := pair(ctx)
	defer stop()
	go printNext(ctx, bob)

	member := check(alice.WaitForReceivers(ctx, 1))[0]
	w := check(alice.CreateTo(ctx, member, streams.Object{Name: "snapshot"}, streams.Options{}))
	fmt.Fprint(w, "balance=", 42)
	fmt.Println(w.Close())
	// Output:
	// snapshot from alice: balance=42
	// <nil>
}

func ExampleNode_SaveTo() {
	ctx := context.Background()
	alice, bob, stop := pair(ctx)
	defer stop()
	dir := check(os.MkdirTemp("", "inbox"))
	defer os.RemoveAll(dir)

	check(alice.WaitForReceivers(ctx, 1))
	go func() {
		_, _ = alice.Send(ctx, streams.Object{Name: "notes/today.txt"}, strings.NewReader("hello"), streams.Options{})
	}()
	for arrival, err := range bob.SaveTo(ctx, dir, streams.SaveOptions{}) {
		if check(arrival, err).State != streams.Receiving {
			fmt.Println(arrival.Object.Name, arrival.State, arrival.Bytes)
			break
		}
	}
	// Output: notes/today.txt verified 5
}
