// Rpc starts three workers and calls them from outside their group: any one, all of them, and whichever holds a
// handler, before and after that one leaves. The workers would usually be processes on different hosts.
//
//	go run ./examples/rpc
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/rpc"
)

// printer is the handler, a lock from 1 to 6, that stands for the one printer that the workers share.
const printer = 1

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	err := run(ctx, membership.Config{Group: "rpc-example"}, os.Stdout)
	if cancel(); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, cfg membership.Config, out io.Writer) error {
	var workers []*messaging.Bus
	for _, name := range []string{"ada", "bob", "cy"} {
		bus, err := startWorker(ctx, cfg, name)
		if err != nil {
			return err
		}
		defer bus.Close()
		workers = append(workers, bus)
	}

	client, err := rpc.Dial(ctx, cfg)
	if err != nil {
		return err
	}
	defer client.Close()

	reply, err := client.Call(ctx, "work", []byte("job 1"), rpc.Options{To: rpc.Any})
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "any: %q\n", reply)

	replies, err := client.Gather(ctx, "work", []byte("job 2"), rpc.Everyone, rpc.Options{})
	if err != nil {
		return err
	}
	for _, r := range replies {
		fmt.Fprintf(out, "all: %q\n", r.Body)
	}

	// The client makes the same call each time. The group knows who holds the printer.
	for _, worker := range workers[:2] {
		if _, err := worker.Group().Lock(ctx, printer); err != nil {
			return err
		}
		if reply, err = client.Call(ctx, "work", []byte("the printing"), rpc.Options{To: rpc.Holder(printer)}); err != nil {
			return err
		}
		fmt.Fprintf(out, "holder: %q\n", reply)
		if err := worker.Close(); err != nil {
			return err
		}
	}
	return nil
}

func startWorker(ctx context.Context, cfg membership.Config, name string) (*messaging.Bus, error) {
	cfg.Name = name
	bus, err := messaging.Join(ctx, cfg)
	if err != nil {
		return nil, err
	}
	err = rpc.NewServer(bus).Handle(ctx, rpc.Method{Name: "work"}, func(_ context.Context, req *rpc.Request) ([]byte, error) {
		return fmt.Appendf(nil, "%s did %s", name, req.Body), nil
	})
	if err != nil {
		return nil, errors.Join(err, bus.Close())
	}
	return bus, nil
}
