package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/nats-io/nats.go"

	"github.com/rmp/rmp/bridge"
)

// bridgeStep runs a bridge until its connection closes, as it does when the server stops.
var bridgeStep = newDemoStep("bridge", func(ctx context.Context, m *demoMember, url string) (struct{}, error) {
	nc, err := nats.Connect(url, nats.NoReconnect())
	if err == nil {
		_, err = bridge.Start(ctx, m.bus, nc, bridge.Config{Prefix: "rmp.demo"})
	}
	return struct{}{}, err
})

func showBridge(ctx context.Context, d *demo) error {
	embedded := &natsFlags{listen: "127.0.0.1:0"}
	nc, disconnect, err := embedded.connect(hclog.NewNullLogger(), false)
	if err != nil {
		return err
	}
	defer disconnect()
	if _, err := bridgeStep.on(ctx, d.members[0], embedded.url); err != nil {
		return err
	}
	d.say("%s bridges the group to a NATS server. The client knows only NATS.", d.members[0].name)

	const caller = "NATS"
	member := d.members[1].name
	reply, err := nc.RequestMsgWithContext(ctx, &nats.Msg{Subject: "rmp.demo.rpc.greet", Header: nats.Header{"Rmp-Member": {member}}, Data: []byte(caller)})
	if err != nil {
		return err
	}
	d.say("rmp.demo.rpc.greet %q = %q", caller, reply.Data)
	if want := demoGreeting(caller, member); string(reply.Data) != want {
		return fmt.Errorf("the reply should be %q", want)
	}
	return showRoundTrips(ctx, d, nc)
}

func showRoundTrips(ctx context.Context, d *demo, nc *nats.Conn) error {
	const count = 20_000
	sub, err := nc.SubscribeSync("rmp.demo.msg.count")
	if err != nil {
		return err
	}
	began := time.Now()
	for i := range count {
		if err := nc.Publish("rmp.demo.pub.count", []byte(strconv.Itoa(i))); err != nil {
			return err
		}
	}
	for i := range count {
		msg, err := sub.NextMsgWithContext(ctx)
		if err != nil {
			return err
		}
		if string(msg.Data) != strconv.Itoa(i) {
			return fmt.Errorf("message %d came back as %q", i, msg.Data)
		}
	}
	d.say("%d messages went from NATS through the group and back, in order, in %v.", count, time.Since(began).Round(time.Millisecond))
	return nil
}
