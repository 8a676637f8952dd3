package bridge_test

import (
	"context"
	"fmt"
	"log"

	natstest "github.com/nats-io/nats-server/v2/test"
	"github.com/nats-io/nats.go"

	"github.com/rmp/rmp/bridge"
	"github.com/rmp/rmp/core/memnet"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Readings that sensors already publish to NATS enter the group under a shorter name.
func ExampleStart() {
	ctx := context.Background()
	server := natstest.RunRandClientPortServer()
	defer server.Shutdown()
	nc, err := nats.Connect(server.ClientURL(), nats.MaxReconnects(-1))
	check(err)
	defer nc.Close()

	bus, err := messaging.Join(ctx, membership.Config{Group: "plant", Founders: 1, Network: memnet.New(1)})
	check(err)
	defer bus.Close()
	readings, err := bus.Subscribe("temp.*")
	check(err)

	b, err := bridge.Start(ctx, bus, nc, bridge.Config{Import: []bridge.Mapping{{From: "sensors.*.temp", To: "temp.*"}}})
	check(err)
	defer b.Close()

	check(nc.Publish("sensors.roof.temp", []byte("4.5")))
	for ev, err := range readings.Events(ctx) {
		if check(err); ev.Kind == messaging.EventMessage {
			fmt.Printf("%s: %s\n", ev.Subject, ev.Data)
			break
		}
	}
	// Output: temp.roof: 4.5
}
