package kv

import "sort"

const (
	// MaxHistory bounds the bytes of the changes that are kept for watches.
	MaxHistory = 32 << 20
	// Overhead is what an object counts for besides its key and value.
	Overhead = 100
)

// history is the latest changes, in order. It is replicated, so a watch can go on at any member.
type history struct {
	changes []*Object
	bytes   int
	gone    uint64 // the last revision that has lost any of its changes
}

func (h *history) add(change *Object) {
	h.changes = append(h.changes, change)
	for h.bytes += change.size() + Overhead; h.bytes > MaxHistory; {
		oldest := h.changes[0]
		h.changes[0], h.changes = nil, h.changes[1:]
		h.bytes -= oldest.size() + Overhead
		h.gone = oldest.Revision
	}
}

// Forgotten is the earliest revision that Changes can start after.
func (s *State) Forgotten() uint64 { return s.history.gone }

// Changes returns those under a prefix that follow a revision, and the revision that it has looked through. It
// gives whole revisions, and starts no more once it has budget bytes. It fails unless it can start there.
func (s *State) Changes(prefix string, after uint64, budget int) (changes []*Object, through uint64, ok bool) {
	if after < s.history.gone || after > s.revision {
		return nil, 0, false
	}
	all := s.history.changes
	for _, o := range all[sort.Search(len(all), func(i int) bool { return all[i].Revision > after }):] {
		if budget <= 0 && o.Revision > through {
			return changes, through, true
		}
		if through = o.Revision; matches(o.Key, prefix) {
			changes = append(changes, o)
			budget -= o.size() + Overhead
		}
	}
	return changes, s.revision, true
}
