// Ledger is a replicated bank in a page, ledger.go: three members keep the same balances, and go on when one of them
// stops. They would usually be processes on different hosts, each with a Config.Dir.
//
//	go run ./examples/ledger
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rmp/rmp/membership"
)

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	err := run(ctx, membership.Config{Group: "ledger-example", Founders: 3}, os.Stdout)
	if cancel(); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, cfg membership.Config, out io.Writer) error {
	banks := make([]*bank, cfg.Founders)
	var founding errgroup.Group // founders wait for each other
	for i := range banks {
		founding.Go(func() (err error) {
			banks[i], err = openBank(ctx, cfg)
			return err
		})
	}
	err := founding.Wait()
	for _, b := range banks {
		if b != nil {
			defer b.close()
		}
	}
	if err != nil {
		return err
	}

	fmt.Fprintln(out, "pay ada 100:", outcome(banks[0].pay(ctx, payment{From: mint, To: "ada", Amount: 100})))
	fmt.Fprintln(out, "ada pays bob 70:", outcome(banks[1].pay(ctx, payment{From: "ada", To: "bob", Amount: 70})))
	banks[0].close()
	fmt.Fprintln(out, "a member has stopped")
	fmt.Fprintln(out, "ada pays cy 70:", outcome(banks[2].pay(ctx, payment{From: "ada", To: "cy", Amount: 70})))

	newcomer, err := openBank(ctx, cfg)
	if err != nil {
		return err
	}
	defer newcomer.close()
	balance, err := newcomer.balance(ctx, "bob")
	if err == nil {
		fmt.Fprintln(out, "a new member says that bob has", balance)
	}
	return err
}

func outcome(err error) string {
	if err != nil {
		return err.Error()
	}
	return "done"
}
