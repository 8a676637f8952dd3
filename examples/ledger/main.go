// Ledger is a replicated bank in fifty lines, ledger.go: three members keep the same balances, and go on when one of
// them stops. They would usually be processes on different hosts, each with a Config.Dir.
//
//	go run ./examples/ledger
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/replicated"
)

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	err := run(ctx, membership.Config{Group: "ledger-example", Founders: 3}, os.Stdout)
	if cancel(); err != nil {
		log.Fatal(err)
	}
}

type member struct {
	bus      *messaging.Bus
	machine  *replicated.Machine
	balances ledger
}

func join(ctx context.Context, cfg membership.Config) (m *member, err error) {
	m = &member{balances: ledger{}}
	if m.bus, err = messaging.Join(ctx, cfg); err != nil {
		return nil, err
	}
	if m.machine, err = replicated.Run(ctx, m.bus, "ledger", m.balances); err != nil {
		return nil, errors.Join(err, m.bus.Close())
	}
	return m, nil
}

func (m *member) leave() {
	_ = m.machine.Close()
	_ = m.bus.Close() // the last members to go have no majority to agree
}

func run(ctx context.Context, cfg membership.Config, out io.Writer) error {
	members := make([]*member, cfg.Founders)
	var founding errgroup.Group // founders wait for each other
	for i := range members {
		founding.Go(func() (err error) {
			members[i], err = join(ctx, cfg)
			return err
		})
	}
	err := founding.Wait()
	for _, m := range members {
		if m != nil {
			defer m.leave()
		}
	}
	if err != nil {
		return err
	}

	for i, p := range []payment{{mint, "ada", 100}, {"ada", "bob", 70}, {"ada", "cy", 70}} {
		if i == 2 {
			members[0].leave()
			fmt.Fprintln(out, "a member has stopped")
		}
		result, err := pay(ctx, members[i].machine, p)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s pays %s %d: %s\n", p.From, p.To, p.Amount, result)
	}

	newcomer, err := join(ctx, cfg)
	if err != nil {
		return err
	}
	defer newcomer.leave()
	var balance int64
	if err := newcomer.machine.Read(ctx, func() { balance = newcomer.balances["bob"] }); err != nil {
		return err
	}
	fmt.Fprintln(out, "a new member says that bob has", balance)
	return nil
}
