package kv

import (
	"cmp"
	"iter"
	"slices"
)

const (
	// MaxHistory bounds the bytes of the changes that are kept for watches, and of the objects that those replaced.
	MaxHistory = 32 << 20
	// maxRemovals bounds the bytes of the removals that are kept for longer.
	maxRemovals = 8 << 20
	// trimSlack is how far the history may pass MaxHistory part-way through an entry.
	trimSlack = 1 << 20
	// keptPages is how many pages of changes stay after they are forgotten, for what later changes replaced.
	keptPages = 64
	// Overhead is what an object counts for besides its key and value.
	Overhead = 100
)

// history is the latest changes, in order. They are replicated, so a watch can go on at any member.
type history struct {
	changes objectQueue
	gone    uint64 // the last revision that has lost any of its changes

	// The rest is not replicated. It is what this replica has seen since it was loaded, and only queries use it.
	replaced     objectQueue // what each of the latest changes replaced, or nil
	removals     objectQueue // those that have left changes
	removalsGone uint64      // as gone, for removals
	written      uint64      // bytes of changes
}

// historyAfter is a history that knows of nothing through a revision.
func historyAfter(revision uint64) history {
	return history{changes: objectQueue{keep: keptPages}, gone: revision, removalsGone: revision}
}

func (h *history) add(change, replaced *Object) {
	h.written += uint64(weight(change))
	s := h.changes.push(change)
	if change.Action == Put {
		change.page, change.offset = s.number, s.offset
	}
	if h.packedLately(replaced) {
		h.replaced.pushBorrowed(replaced)
	} else {
		h.replaced.push(replaced)
	}
	if max(h.changes.bytes, h.replaced.bytes) > MaxHistory+trimSlack {
		h.trim()
	}
}

// packedLately reports that an object's record among the changes will outlast the latest change, and needs no copy.
func (h *history) packedLately(o *Object) bool {
	return o != nil && o.offset != 0 && o.Revision > h.gone && h.changes.pages.last()-o.page < keptPages
}

// trim must follow each entry. It reads few of the changes that it drops, as they have long left the processor's cache.
func (h *history) trim() {
	for ; h.changes.bytes > MaxHistory; h.changes.pop() {
		if h.changes.bytes-h.changes.weightAt(0) <= MaxHistory {
			h.gone = h.changes.at(0).Revision
		}
		if h.changes.isRemoval(0) {
			h.removals.push(new(h.changes.at(0)))
		}
	}
	for h.replaced.bytes > MaxHistory || h.replaced.len() > h.changes.len() {
		h.replaced.pop()
	}
	for ; h.removals.bytes > maxRemovals; h.removals.pop() {
		h.removalsGone = h.removals.at(0).Revision
	}
}

// replacedBy returns what a change replaced, or nil if its key was absent before its revision.
func (h *history) replacedBy(i int) (old *Object, known bool) {
	switch j := i - h.changes.len() + h.replaced.len(); {
	case j < 0:
		change := h.changes.at(i)
		return nil, change.Created == change.Revision
	case h.replaced.isNil(j):
		return nil, true
	case h.replaced.slots[j].isBorrowed():
		return new(h.changes.unpack(h.replaced.slots[j])), true
	default:
		return new(h.replaced.at(j)), true
	}
}

// Forgotten is the earliest revision that Changes can always start after.
func (s *State) Forgotten() uint64 { return s.history.gone }

// Written rises by the bytes that each change adds to the history.
func (s *State) Written() uint64 { return s.history.written }

// knowsSince reports whether the history has every change to some keys that follows a revision. It may, although it has
// forgotten others: a forgotten change would have left a removal, an object, or one that a later change replaced.
func (s *State) knowsSince(keys Ranges, revision uint64) bool {
	h := &s.history
	if revision >= h.gone || revision < h.removalsGone {
		return h.gone <= revision && revision <= s.revision
	}
	forgotten := func(o *Object) bool { return o != nil && revision < o.Revision && o.Revision <= h.gone }
	for _, removal := range h.removals.after(revision) {
		if keys.Has(removal.Key) {
			return false
		}
	}
	for i, change := range h.changes.from(0) {
		if !keys.Has(change.Key) {
			continue
		}
		if old, known := h.replacedBy(i); !known || forgotten(old) || forgotten(&change) {
			return false
		}
	}
	for _, r := range keys {
		for o := range s.View().Range(r) {
			if forgotten(o) {
				return false
			}
		}
	}
	return true
}

// Changes returns those to some keys that follow a revision, and the revision that it has looked through. It
// gives whole revisions, and starts no more once it has budget bytes. It fails unless it can start there.
func (s *State) Changes(keys Ranges, after uint64, budget int) (changes []*Object, through uint64, ok bool) {
	if !s.knowsSince(keys, after) {
		return nil, 0, false
	}
	for _, o := range s.history.changes.after(after) {
		if budget <= 0 && o.Revision > through {
			return changes, through, true
		}
		if through = o.Revision; keys.Has(o.Key) {
			changes = append(changes, new(o))
			budget -= weight(&o)
		}
	}
	return changes, s.revision, true
}

// RangeAt yields objects in order, as they were at an earlier revision, until the next change. It fails unless this
// replica still has them all.
func (s *State) RangeAt(keys Range, revision uint64) (objects iter.Seq[*Object], ok bool) {
	if !s.knowsSince(Ranges{keys}, revision) {
		return nil, false
	}
	var replaced []*Object
	for i, change := range s.history.changes.after(revision) {
		if !keys.Has(change.Key) {
			continue
		}
		if old, known := s.history.replacedBy(i); !known {
			return nil, false
		} else if old != nil && old.Revision <= revision {
			replaced = append(replaced, old)
		}
	}
	slices.SortFunc(replaced, func(a, b *Object) int { return cmp.Compare(a.Key, b.Key) })
	return func(yield func(*Object) bool) {
		rest := replaced
		for o := range s.View().Range(keys) {
			for ; len(rest) > 0 && rest[0].Key <= o.Key; rest = rest[1:] {
				if !yield(rest[0]) {
					return
				}
			}
			if o.Revision <= revision && !yield(o) {
				return
			}
		}
		slices.Values(rest)(yield)
	}, true
}

// GetAt returns each key's object, or nil, as it was at an earlier revision. It fails unless this replica still has them.
func (s *State) GetAt(keys []string, revision uint64) (objects []*Object, ok bool) {
	if revision > s.revision {
		return nil, false
	}
	objects = make([]*Object, len(keys))
	unsettled := map[string][]int{}
	for i, key := range keys {
		if o := s.View().Get(key); o != nil && o.Revision <= revision {
			objects[i] = o
		} else {
			unsettled[key] = append(unsettled[key], i)
		}
	}
	if len(unsettled) > 0 && revision < s.history.gone {
		return nil, false
	}
	// A key that has not changed since was absent then too.
	for at, change := range s.history.changes.after(revision) {
		if len(unsettled) == 0 {
			break
		}
		for _, i := range unsettled[change.Key] {
			if objects[i], ok = s.history.replacedBy(at); !ok {
				return nil, false
			}
		}
		delete(unsettled, change.Key)
	}
	return objects, true
}
