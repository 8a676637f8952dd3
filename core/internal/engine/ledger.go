package engine

import (
	"cmp"
	"slices"

	"github.com/rmp/rmp/core/internal/wire"
)

// record is an ACK with the packets that it orders, or a New List. It covers the
// timestamps first to last.
type record struct {
	first, last uint64
	epoch       wire.Epoch
	site, next  wire.ProcessID
	ids         []wire.PacketID
	packets     []*packet     // set once the record is linked
	change      *wire.NewList // never changed once made

	offset uint64 // the cost of all records logged before it
}

func (r *record) complete() bool {
	for _, p := range r.packets {
		if !p.complete() || p.request != nil {
			return false
		}
	}
	return true
}

func (r *record) cost() int {
	cost := overhead
	for _, p := range r.packets {
		cost += p.cost()
	}
	if r.change != nil {
		cost += listCost(&r.change.List)
	}
	return cost
}

func listCost(l *wire.List) int {
	cost := overhead * (1 + len(l.Members))
	for i := range l.Members {
		cost += len(l.Members[i].Meta)
	}
	return cost
}

// ledger is the state that a prefix of the log adds up to.
type ledger struct {
	list   *wire.List // shared, never changed
	at     uint64
	epoch  wire.Epoch
	token  wire.ProcessID
	next   []uint32 // by member: the next sequence number to order
	midway []bool   // by member: a message of its is part ordered
}

func (l *ledger) apply(r *record) {
	l.at, l.epoch, l.token = r.last, r.epoch, r.next
	if r.change != nil {
		l.setList(&r.change.List)
	}
	for _, p := range r.packets {
		if i := indexOf(l.list, p.id.boot); i >= 0 {
			l.next[i], l.midway[i] = p.id.seq+1, p.more
		}
	}
}

func (l *ledger) setList(list *wire.List) {
	l.list, l.next, l.midway = list, l.next[:0], l.midway[:0]
	for i := range list.Members {
		l.next = append(l.next, list.Members[i].Next)
		l.midway = append(l.midway, list.Members[i].Midway)
	}
}

func (l *ledger) clone() ledger {
	c := *l
	c.next, c.midway = slices.Clone(l.next), slices.Clone(l.midway)
	return c
}

// currentList is a copy of the list with the sequence numbers brought up to date.
func (l *ledger) currentList() wire.List {
	list := l.list.Clone()
	for i := range list.Members {
		list.Members[i].Next, list.Members[i].Midway = l.next[i], l.midway[i]
	}
	return list
}

// checkpoint is the ledger as a packet body.
func (l *ledger) checkpoint() wire.NewList {
	return wire.NewList{
		Next: l.token, Timestamp: uint32(l.list.At), List: l.currentList(),
		Epoch: l.epoch, IsCheckpoint: true, Position: l.at,
	}
}

func ledgerOf(checkpoint *wire.NewList) ledger {
	list := checkpoint.List.Clone()
	l := ledger{at: checkpoint.Position, epoch: checkpoint.Epoch, token: checkpoint.Next}
	l.setList(&list)
	return l
}

// awaits reports whether a later record could order this packet.
func (l *ledger) awaits(id packetID) bool {
	i := indexOf(l.list, id.boot)
	return i >= 0 && id.seq-l.next[i] < 2*maxPending
}

func indexOf(l *wire.List, boot uint64) int {
	if l != nil {
		for i := range l.Members {
			if l.Members[i].Boot == boot {
				return i
			}
		}
	}
	return -1
}

func voterIndex(l *wire.List, id uint64) int {
	if l != nil {
		for i := range l.Voters {
			if l.Voters[i].ID == id {
				return i
			}
		}
	}
	return -1
}

func majority(n int) int { return n/2 + 1 }

// widen restores a 32-bit timestamp to the 64-bit value nearest to near.
func widen(low uint32, near uint64) uint64 { return near + uint64(int64(int32(low-uint32(near)))) }

func sortIDs(ids []packetID) {
	slices.SortFunc(ids, func(a, b packetID) int { return cmp.Or(cmp.Compare(a.boot, b.boot), cmp.Compare(a.seq, b.seq)) })
}
