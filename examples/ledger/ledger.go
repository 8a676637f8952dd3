package main

import (
	"context"
	"encoding/json"
	"io"
	"maps"

	"github.com/rmp/rmp/replicated"
)

// mint is the one account that may go below zero.
const mint = "mint"

type payment struct {
	From, To string
	Amount   int64
}

// ledger is the state machine: each account's balance.
type ledger map[string]int64

// Apply runs at every member, in one order. Its result goes to the member that proposed the payment.
func (l ledger) Apply(entry replicated.Entry) []byte {
	var p payment
	if err := json.Unmarshal(entry.Data, &p); err != nil || p.Amount <= 0 {
		return []byte("not a payment")
	}
	if p.From != mint && l[p.From] < p.Amount {
		return []byte("insufficient funds")
	}
	l[p.From] -= p.Amount
	l[p.To] += p.Amount
	return []byte("done")
}

func (l ledger) Snapshot() func(io.Writer) error {
	balances := maps.Clone(l)
	return func(w io.Writer) error { return json.NewEncoder(w).Encode(balances) } // which sorts the keys
}

func (l ledger) Restore(r io.Reader) error {
	clear(l)
	return json.NewDecoder(r).Decode(&l)
}

func pay(ctx context.Context, machine *replicated.Machine, p payment) (result []byte, err error) {
	entry, _ := json.Marshal(p) // a payment always encodes
	return machine.Propose(ctx, entry)
}
