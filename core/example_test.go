package core_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rmp/rmp/core"
)

func Example() {
	ctx := context.Background()
	ring, err := core.Open(core.Config{Group: "example", Name: "solo", Founders: 1, Unicast: true})
	if err != nil {
		log.Fatal(err)
	}
	defer ring.Close()

	var receipt core.Receipt
	if err := ring.Send(ctx, core.Packet{Payload: []byte("hello"), Receipt: &receipt}); err != nil {
		log.Fatal(err)
	}
	if err := receipt.Wait(ctx); err != nil {
		log.Fatal(err)
	}

	events, err := ring.Receive(ctx)
	if err != nil {
		log.Fatal(err)
	}
	for _, ev := range events {
		switch ev.Kind {
		case core.EventView:
			fmt.Println(ev.View.Reason, ev.View.Names())
		case core.EventPacket:
			fmt.Printf("%s says %s\n", ev.Sender.Name, ev.Payload)
		}
	}
	// Output:
	// founded [solo]
	// solo says hello
}

func ExampleParseKey() {
	file := core.GenerateKey().Text() + "\r\n"
	key, err := core.ParseKey(file)
	fmt.Println(key, err)
	// Output: (secret key) <nil>
}
