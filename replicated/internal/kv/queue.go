package kv

import (
	"iter"
	"slices"
	"sort"
)

const (
	// maxPacked is the size of the largest object that is copied into a page. Larger ones are few, and are shared.
	maxPacked = 256
	// maxPackedRecord adds room for the numbers of its record.
	maxPackedRecord = maxPacked + 64
	pageSize        = 32 << 10
)

// objectQueue holds objects, or nils, in the order that they came. It packs small ones into pages without pointers,
// since the collector would otherwise stall every writer while it traced a history of them.
type objectQueue struct {
	slots  []slot
	pages  numbered[[]byte] // whose records never change
	used   int              // of the last page
	shared numbered[*Object]
	bytes  int
	keep   uint32 // how many pages stay after their last object is dropped
}

// slot says where an object is. The zero value is nil.
type slot struct {
	number uint32 // of a page, or of a shared object
	offset uint16 // in the page, past the record's type, and removalBit
	weight uint16 // of a packed object, and borrowedBit; or isShared
}

const (
	isShared   = 1
	removalBit = pageSize
	// borrowedBit marks an object that lies in a page of another queue.
	borrowedBit = 1 << 15
)

func (s slot) isBorrowed() bool { return s.weight&borrowedBit != 0 }

// numbered is a queue whose items keep their numbers, which may wrap.
type numbered[T any] struct {
	items []T
	first uint32
}

func (n *numbered[T]) last() uint32        { return n.first + uint32(len(n.items)) - 1 }
func (n *numbered[T]) get(number uint32) T { return n.items[number-n.first] }

func (n *numbered[T]) pop() {
	clear(n.items[:1])
	n.items, n.first = n.items[1:], n.first+1
}

func weight(o *Object) int { return o.size() + Overhead }

func (q *objectQueue) len() int { return len(q.slots) }

func (q *objectQueue) push(o *Object) (s slot) {
	switch {
	case o == nil:
	case o.size() > maxPacked:
		q.shared.items = append(q.shared.items, o)
		s, q.bytes = slot{number: q.shared.last(), weight: isShared}, q.bytes+weight(o)
	default:
		s, q.bytes = q.pack(o), q.bytes+weight(o)
	}
	if o != nil && o.Action != Put {
		s.offset |= removalBit
	}
	q.slots = append(q.slots, s)
	return s
}

// pushBorrowed adds an object that another queue has packed. Only that one can unpack it.
func (q *objectQueue) pushBorrowed(o *Object) {
	q.slots = append(q.slots, slot{number: o.page, offset: o.offset, weight: uint16(weight(o)) | borrowedBit})
	q.bytes += weight(o)
}

func (q *objectQueue) pack(o *Object) slot {
	if len(q.pages.items) == 0 || q.used+maxPackedRecord > pageSize {
		q.pages.items, q.used = append(q.pages.items, make([]byte, pageSize)), 0
	}
	s := slot{number: q.pages.last(), offset: uint16(q.used) + 1, weight: uint16(weight(o))}
	q.used = len(appendObject(q.pages.get(s.number)[:q.used], changeRecord, o))
	return s
}

// pop drops the oldest.
func (q *objectQueue) pop() {
	q.bytes -= q.weightAt(0)
	switch s := q.slots[0]; {
	case s.weight == isShared:
		q.shared.pop()
	case s.weight != 0 && !s.isBorrowed() && s.number-q.pages.first > q.keep:
		q.pages.pop()
	}
	q.slots = q.slots[1:]
}

func (q *objectQueue) weightAt(i int) int {
	s := q.slots[i]
	if s.weight == isShared {
		return weight(q.shared.get(s.number))
	}
	return int(s.weight &^ borrowedBit)
}

// at returns an object whose key and value may lie in a page. It is the zero Object for a nil.
func (q *objectQueue) at(i int) Object { return q.unpack(q.slots[i]) }

func (q *objectQueue) unpack(s slot) Object {
	switch s.weight {
	case 0:
		return Object{}
	case isShared:
		return *q.shared.get(s.number)
	default:
		d := decoder{rest: q.pages.get(s.number)[s.offset&^removalBit:]}
		o := d.objectNumbers()
		o.Key = d.key()
		if value := d.bytes(maxPacked); len(value) > 0 || o.Action == Put {
			o.Value = value
		}
		return o
	}
}

func (q *objectQueue) isNil(i int) bool { return q.slots[i].weight == 0 }

func (q *objectQueue) isRemoval(i int) bool { return q.slots[i].offset&removalBit != 0 }

// from yields the objects from an index on, each with its index.
func (q *objectQueue) from(first int) iter.Seq2[int, Object] {
	return func(yield func(int, Object) bool) {
		for i := first; i < q.len(); i++ {
			if !yield(i, q.at(i)) {
				return
			}
		}
	}
}

// after is from, for the changes that follow a revision.
func (q *objectQueue) after(revision uint64) iter.Seq2[int, Object] {
	return q.from(sort.Search(q.len(), func(i int) bool { return q.at(i).Revision > revision }))
}

// frozen returns a copy that may be read while q changes.
func (q *objectQueue) frozen() objectQueue {
	c := *q
	c.pages.items, c.shared.items = slices.Clone(q.pages.items), slices.Clone(q.shared.items)
	return c
}
