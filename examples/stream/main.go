// Stream sends one object to two receivers at once, and prints each one's result. The three members would usually be
// processes on different hosts.
//
//	go run ./examples/stream
package main

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/streams"
)

func main() {
	if err := run(context.Background(), membership.Config{Group: "stream-example"}, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, cfg membership.Config, out io.Writer) error {
	var nodes []*streams.Node
	for _, cfg.Name = range []string{"ada", "bob", "cy"} {
		bus, err := messaging.Join(ctx, cfg)
		if err != nil {
			return err
		}
		defer bus.Close()
		node, err := streams.Open(ctx, bus, streams.Config{Receive: cfg.Name != "ada"})
		if err != nil {
			return err
		}
		defer node.Close()
		nodes = append(nodes, node)
	}

	received := make(chan error, 2)
	for _, node := range nodes[1:] {
		go func() { received <- receive(ctx, node) }()
	}
	if err := send(ctx, nodes[0], out); err != nil {
		return err
	}
	return errors.Join(<-received, <-received)
}

// send writes an object whose size is not known in advance.
func send(ctx context.Context, node *streams.Node, out io.Writer) error {
	if _, err := node.WaitForReceivers(ctx, 2); err != nil {
		return err
	}
	w, err := node.Create(ctx, streams.Object{Name: "squares.txt.gz"}, streams.Options{})
	if err != nil {
		return err
	}
	zipper := gzip.NewWriter(w)
	for i := range 50_000 {
		fmt.Fprintln(zipper, i*i) // Close reports any error
	}
	if err := errors.Join(zipper.Close(), w.Close()); err != nil {
		return err
	}
	report := w.Report()
	for _, result := range report.Results {
		fmt.Fprintf(out, "%s: %v, %d of %d bytes\n", result.Member.Name, result.State, result.Bytes, report.Sent)
	}
	return nil
}

func receive(ctx context.Context, node *streams.Node) error {
	offer, err := node.Next(ctx)
	if err != nil {
		return err
	}
	r, err := offer.Accept(ctx)
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = io.Copy(io.Discard, r) // nil only if the whole object matched its digest
	return err
}
