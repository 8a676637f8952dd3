package kv

import (
	"slices"

	"github.com/tidwall/btree"
)

// staging is a backup on its way in. Nobody sees any of it until all of it replaces the objects.
type staging struct {
	lease   uint64
	objects []*Object
}

func (s *State) restore(c *Command) Status {
	switch {
	case !s.leases.has(c.Lease):
		return NoLease
	case s.staging.lease != 0 && s.staging.lease != c.Lease:
		return Busy
	case c.Kind == Stage:
		return s.stage(c)
	}
	for range s.View().Scan("") {
		if c.Kind != Replace {
			return NotEmpty
		}
		break
	}
	s.install(max(c.Floor, s.revision+1))
	return OK
}

func (s *State) stage(c *Command) Status {
	if slices.ContainsFunc(c.Ops, func(op Op) bool { return op.Action != Put || !matches(op.Key, "") }) {
		return Malformed
	}
	s.staging.lease = c.Lease
	for _, op := range c.Ops {
		o := newObject(op.Key, op.Value)
		o.TTL, s.staging.objects = op.TTL, append(s.staging.objects, o)
	}
	return OK
}

func (s *State) install(revision uint64) {
	old := s.View()
	s.objects = new(btree.Map[string, *Object])
	for o := range old.Scan("") {
		s.release(o)
	}
	for _, staged := range s.staging.objects {
		s.put(&Object{Key: staged.Key, Value: staged.Value, TTL: staged.TTL, Revision: revision, Created: revision})
	}
	for lock := range old.Scan(Hidden) {
		s.objects.Set(lock.Key, lock)
	}
	s.revision, s.history, s.staging = revision, historyAfter(revision), staging{}
}

// Leap goes on from a later revision. Objects keep theirs, but no watch can go on from before it.
func (s *State) Leap(revision uint64) { s.revision, s.history = revision, historyAfter(revision) }

// RestoreLeap is more revisions than a store makes in a month at full speed.
const RestoreLeap = 1 << 40
