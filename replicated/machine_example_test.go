package replicated_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log"

	"github.com/rmp/rmp/core/memnet"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/replicated"
)

// tickets hands out numbers, each one once.
type tickets struct{ issued uint64 }

func (t *tickets) Apply(entry replicated.Entry) []byte {
	t.issued++
	return fmt.Appendf(nil, "ticket %d for %s", t.issued, entry.Data)
}

func (t *tickets) Snapshot() func(io.Writer) error {
	issued := t.issued
	return func(w io.Writer) error { return binary.Write(w, binary.BigEndian, issued) }
}

func (t *tickets) Restore(r io.Reader) error { return binary.Read(r, binary.BigEndian, &t.issued) }

func ExampleRun() {
	ctx := context.Background()
	// A real group has three founders or five, and no Network.
	bus, err := messaging.Join(ctx, membership.Config{Group: "shop", Founders: 1, Network: memnet.New(1)})
	if err != nil {
		log.Fatal(err)
	}
	defer bus.Close()

	state := new(tickets)
	machine, err := replicated.Run(ctx, bus, "tickets", state)
	if err != nil {
		log.Fatal(err)
	}
	defer machine.Close()

	ticket, err := machine.Propose(ctx, []byte("ada"))
	fmt.Println(string(ticket), err)
	err = machine.Read(ctx, func() { fmt.Println(state.issued, "issued") })
	fmt.Println(err)
	// Output:
	// ticket 1 for ada <nil>
	// 1 issued
	// <nil>
}
