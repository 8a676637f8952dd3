// Nats puts a group within reach of NATS clients. It needs a server on 127.0.0.1:4222, such as nats-server or that of
// "rmp bridge other", or one named by NATS_URL.
//
//	go run ./examples/nats
package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rmp/rmp/bridge"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/rpc"
)

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	err := run(ctx, membership.Config{Group: "nats-example"}, cmp.Or(os.Getenv("NATS_URL"), nats.DefaultURL), os.Stdout)
	if cancel(); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, cfg membership.Config, url string, out io.Writer) error {
	nc, err := nats.Connect(url, nats.MaxReconnects(-1))
	if err != nil {
		return err
	}
	defer nc.Close()

	bus, err := messaging.Join(ctx, cfg)
	if err != nil {
		return err
	}
	defer bus.Close()

	shout := func(_ context.Context, req *rpc.Request) ([]byte, error) { return bytes.ToUpper(req.Body), nil }
	if err := rpc.NewServer(bus).Handle(ctx, rpc.Method{Name: "shout"}, shout); err != nil {
		return err
	}

	b, err := bridge.Start(ctx, bus, nc, bridge.Config{})
	if err != nil {
		return err
	}
	defer b.Close()
	return beAClient(ctx, url, out)
}

// beAClient uses nothing of rmp, so it could be in any language.
func beAClient(ctx context.Context, url string, out io.Writer) error {
	nc, err := nats.Connect(url)
	if err != nil {
		return err
	}
	defer nc.Close()

	orders, err := nc.SubscribeSync("rmp.nats-example.msg.orders.*")
	if err != nil {
		return err
	}
	// The reply comes once the group has committed the message.
	if _, err := nc.RequestWithContext(ctx, "rmp.nats-example.pub.orders.new", []byte("two teas")); err != nil {
		return err
	}
	order, err := orders.NextMsgWithContext(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "%s: %q\n", order.Subject, order.Data)

	reply, err := nc.RequestWithContext(ctx, "rmp.nats-example.rpc.shout", order.Data)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "shout: %q\n", reply.Data)
	return nil
}
