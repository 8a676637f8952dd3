package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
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

// Apply returns why it refuses a payment, or nothing.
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
	return nil
}

func (l ledger) Snapshot() func(io.Writer) error {
	balances := maps.Clone(l)
	return func(w io.Writer) error { return json.NewEncoder(w).Encode(balances) } // which sorts the keys
}

func (l ledger) Restore(r io.Reader) error {
	clear(l)
	return json.NewDecoder(r).Decode(&l)
}

// bank is one member's service.
type bank struct {
	bus     *messaging.Bus
	machine *replicated.Machine
	ledger  ledger
}

func openBank(ctx context.Context, cfg membership.Config) (b *bank, err error) {
	b = &bank{ledger: ledger{}}
	if b.bus, err = messaging.Join(ctx, cfg); err != nil {
		return nil, err
	}
	if b.machine, err = replicated.Run(ctx, b.bus, "ledger", b.ledger); err != nil {
		return nil, errors.Join(err, b.bus.Close())
	}
	return b, nil
}

func (b *bank) pay(ctx context.Context, p payment) error {
	data, _ := json.Marshal(p) // a payment always encodes
	refusal, err := b.machine.Propose(ctx, data)
	if len(refusal) > 0 {
		return errors.New(string(refusal))
	}
	return err
}

func (b *bank) balance(ctx context.Context, account string) (balance int64, err error) {
	err = b.machine.Read(ctx, func() { balance = b.ledger[account] })
	return balance, err
}

func (b *bank) close() {
	_ = b.machine.Close()
	_ = b.bus.Close() // the last members to go have no majority to agree
}
