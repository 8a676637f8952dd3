package messaging_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/rmp/rmp/core/memnet"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
)

func Example() {
	ctx := context.Background()
	// Leave Network out to use UDP.
	bus, err := messaging.Join(ctx, membership.Config{Group: "market", Name: "feed", Network: memnet.New(1)})
	if err != nil {
		log.Fatal(err)
	}
	defer bus.Close()
	sub, err := bus.Subscribe("prices.>")
	if err != nil {
		log.Fatal(err)
	}
	if err := bus.Publish(ctx, "prices.eur", []byte("1.08")); err != nil {
		log.Fatal(err)
	}

	for ev, err := range sub.Events(ctx) {
		if err != nil {
			log.Fatal(err)
		}
		switch ev.Kind {
		case messaging.EventView:
			fmt.Println("members:", ev.View.Names())
		case messaging.EventMessage:
			fmt.Printf("%s from %s: %s\n", ev.Subject, ev.Sender.Name, ev.Data)
			return
		}
	}
	// Output:
	// members: [feed]
	// prices.eur from feed: 1.08
}

func ExampleBus_Send() {
	ctx := context.Background()
	bus, err := messaging.Join(ctx, membership.Config{Group: "orders", Founders: 1, Network: memnet.New(1)})
	if err != nil {
		log.Fatal(err)
	}
	defer bus.Close()

	for _, m := range []messaging.Message{
		{Subject: "orders.new", Data: []byte("one teapot")},
		{Subject: "orders.ship", Handler: 1}, // which no member holds
	} {
		switch err := bus.Send(ctx, m); {
		case err == nil:
			fmt.Println(m.Subject, "is delivered")
		case errors.Is(err, messaging.ErrRejected):
			fmt.Println(m.Subject, "is safe to try again")
		default:
			fmt.Println(m.Subject, "may have been delivered")
		}
	}
	// Output:
	// orders.new is delivered
	// orders.ship is safe to try again
}

func ExampleHeader() {
	header := messaging.Header{}.With("Content-Type", "text/plain").With("Trace", "7f3a")
	fmt.Println(header.Get("Trace"))
	// Output: 7f3a
}

func ExampleMatch() {
	fmt.Println(messaging.Match("prices.*", "prices.eur"))
	fmt.Println(messaging.Match("prices.*", "prices.eur.spot"))
	fmt.Println(messaging.Match(">", messaging.ReservedPrefix+"rpc"))
	// Output:
	// true
	// false
	// false
}
