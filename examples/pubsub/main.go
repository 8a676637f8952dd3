// Pubsub is a chat room with no server. Run it in several terminals and type: every member
// prints the same lines in the same order. Ctrl-C or the end of input leaves the room.
//
//	go run ./examples/pubsub -name ada
package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
)

func main() {
	var cfg membership.Config
	flag.StringVar(&cfg.Group, "group", "chat", "the room to join")
	flag.StringVar(&cfg.Name, "name", "", "your name (default: a random one)")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := chat(ctx, cfg, os.Stdin, os.Stdout); err != nil && ctx.Err() == nil {
		log.Fatal(err)
	}
}

func chat(ctx context.Context, cfg membership.Config, in io.Reader, out io.Writer) error {
	bus, err := messaging.Join(ctx, cfg)
	if err != nil {
		return err
	}
	defer bus.Close()
	sub, err := bus.Subscribe("chat.>")
	if err != nil {
		return err
	}

	// Publish on one goroutine and read on another. Closing the bus ends the subscription.
	published := make(chan error, 1)
	go func() { published <- errors.Join(publishLines(ctx, bus, in), bus.Close()) }()
	if err := show(ctx, sub, out); !errors.Is(err, messaging.ErrClosed) {
		return err
	}
	return <-published
}

func publishLines(ctx context.Context, bus *messaging.Bus, in io.Reader) error {
	lines := bufio.NewScanner(in)
	for lines.Scan() {
		if err := bus.Publish(ctx, "chat.line", lines.Bytes()); err != nil {
			return err
		}
	}
	return lines.Err()
}

// show quotes what comes from the network, so that it cannot control the terminal.
func show(ctx context.Context, sub *messaging.Subscription, out io.Writer) error {
	for ev, err := range sub.Events(ctx) {
		if err != nil {
			return err
		}
		switch ev.Kind {
		case messaging.EventMessage:
			fmt.Fprintf(out, "%q says %q\n", ev.Sender.Name, ev.Data)
		case messaging.EventView:
			fmt.Fprintf(out, "in the room: %q\n", ev.View.Names())
		case messaging.EventGap:
			fmt.Fprintln(out, "some lines may be missing here")
		}
	}
	return nil
}
