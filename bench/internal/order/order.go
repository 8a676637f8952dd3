// Package order checks, at a few nanoseconds a message, that receivers got what was sent.
package order

import (
	"fmt"
	"math/bits"
)

// Guarantee is what a system promises its receivers. Each includes those before it.
type Guarantee int

const (
	Lossy     Guarantee = iota // something arrives
	Complete                   // every message, once
	PerSender                  // in each sender's order
	Total                      // in one order everywhere
)

// Digest sums up what one receiver got.
type Digest struct {
	Count     uint64
	Set       uint64 // a hash that ignores order
	Sequence  uint64 // a hash that depends on it
	OutOfTurn uint64 // messages that did not follow their sender's last
}

// Log builds a Digest. Each sender numbers its messages from 0.
type Log struct {
	Digest
	next [256]uint64
}

func (l *Log) Add(sender uint8, number uint64) {
	h := hash(sender, number)
	l.Count++
	l.Set += h
	l.Sequence = (bits.RotateLeft64(l.Sequence, 23) ^ h) * odd
	if number != l.next[sender] {
		l.OutOfTurn++
	}
	l.next[sender] = number + 1
}

const odd = 0x9e3779b97f4a7c15

func hash(sender uint8, number uint64) uint64 {
	h := (number<<8 | uint64(sender) + 1) * odd
	return (h ^ h>>32) * odd
}

// Check says how receivers' digests break a guarantee, given how many messages each sender sent.
func Check(g Guarantee, sent []uint64, got []Digest) error {
	var want Digest
	for sender, count := range sent {
		want.Count += count
		for number := range count {
			want.Set += hash(uint8(sender), number)
		}
	}
	for i, d := range got {
		switch {
		case d.Count == 0, g >= Complete && d.Count != want.Count:
			return fmt.Errorf("receiver %d got %d of %d messages", i, d.Count, want.Count)
		case g >= Complete && d.Set != want.Set:
			return fmt.Errorf("receiver %d got other messages than were sent", i)
		case g >= PerSender && d.OutOfTurn > 0:
			return fmt.Errorf("receiver %d got %d messages out of their sender's order", i, d.OutOfTurn)
		}
	}
	if g == Total {
		return Agree(got)
	}
	return nil
}

// Agree says whether receivers got the same messages in the same order.
func Agree(got []Digest) error {
	for i, d := range got {
		if d != got[0] {
			return fmt.Errorf("receivers 0 and %d differ in their order, of %d and %d messages", i, got[0].Count, d.Count)
		}
	}
	return nil
}
