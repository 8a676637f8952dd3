// Package kv is the object store's state: a pure function of the entries applied to it, with no clock, goroutine
// or lock. It also has the formats of those entries, of snapshots and of backups.
package kv

import (
	"bytes"
	"strings"

	"github.com/tidwall/btree"
)

// State is one replica. Methods that only read may run together.
type State struct {
	// origin tells this history from that of another group of the same name. The first session sets it.
	origin   uint64
	revision uint64
	objects  *btree.Map[string, *Object]
	bytes    int
	history  history
	sessions sessions
	leases   leases
	staging  staging

	command Command // scratch
}

// New returns an empty store.
func New() *State {
	return &State{objects: new(btree.Map[string, *Object]), history: historyAfter(0), sessions: newSessions(), leases: newLeases()}
}

// Origin is 0 until the first entry, and then a random number that all replicas share.
func (s *State) Origin() uint64 { return s.origin }

// Revision counts the changes.
func (s *State) Revision() uint64 { return s.revision }

// Stats is the size of each part.
type Stats struct{ Objects, Bytes, Leases, Sessions int }

func (s *State) Stats() Stats {
	return Stats{Objects: s.objects.Len(), Bytes: s.bytes, Leases: s.leases.granted, Sessions: len(s.sessions.byID)}
}

// Apply takes the next entry of the log, which it does not keep. It returns a batch's reply, which must not be
// changed. An entry that it cannot read changes nothing.
func (s *State) Apply(entry []byte) []byte {
	defer s.history.trim()
	switch {
	case IsBatch(entry):
		return s.applyBatch(readHeader(entry), entry[headerSize:])
	case len(entry) > 2 && entry[0] == version && entry[1] == tickEntry:
		d := decoder{rest: entry[2:]}
		if count, elapsed := d.number(), d.ttl(); d.finished() {
			s.tick(count, elapsed)
		}
	}
	return nil
}

func (s *State) run(data []byte) Result {
	c := &s.command
	defer func() { // so that the scratch does not keep an entry alive
		clear(c.If)
		clear(c.Ops)
	}()
	if !c.decode(data) {
		return Result{Status: Malformed}
	}
	var status Status
	switch c.Kind {
	case Txn:
		for i := range c.If {
			if revision, ok := s.holds(&c.If[i]); !ok {
				return Result{Status: Conflict, Revision: revision, Condition: i}
			}
		}
		status = s.change(c.Ops)
	case Grant:
		status = s.leases.grant(c.Lease, c.TTL)
	case Renew:
		status = s.leases.renew(c.Lease)
	case Revoke:
		status = s.endLease(c.Lease, Delete)
	case Stage, Install, Replace:
		status = s.restore(c)
	case Skip:
	}
	return Result{Status: status, Revision: s.revision}
}

func (s *State) holds(c *Condition) (revision uint64, ok bool) {
	o, exists := s.objects.Get(c.Key)
	if exists {
		revision = o.Revision
	}
	switch c.Test {
	case Exists:
		return revision, exists
	case HasValue:
		return revision, exists && bytes.Equal(o.Value, c.Value)
	default:
		return revision, revision == c.Revision
	}
}

// change makes all the operations under one new revision, or none of them.
func (s *State) change(ops []Op) Status {
	for i := range ops {
		if id := ops[i].Lease; id != 0 && !s.leases.has(id) {
			return NoLease
		}
	}
	revision := s.revision + 1
	for i := range ops {
		switch op := &ops[i]; op.Action {
		case Put:
			o := newObject(op.Key, op.Value)
			o.Revision, o.Created, o.TTL, o.lease = revision, revision, op.TTL, op.Lease
			s.record(o, s.put(o))
		case DeletePrefix:
			for _, key := range s.keys(op.Key) {
				s.remove(key, revision, Delete)
			}
		default:
			s.remove(op.Key, revision, Delete)
		}
	}
	return OK
}

func (s *State) put(o *Object) (replaced *Object) {
	old, found := s.objects.Set(o.Key, o)
	if found {
		o.Created = old.Created
		s.release(old)
	}
	s.bytes += o.size()
	if o.lease != 0 || o.TTL != 0 {
		s.leases.attach(o)
	}
	return old
}

func (s *State) remove(key string, revision uint64, why Action) {
	if old, found := s.objects.Delete(key); found {
		s.release(old)
		s.record(&Object{Key: old.Key, Revision: revision, Action: why}, old)
	}
}

func (s *State) release(old *Object) {
	s.bytes -= old.size()
	if old.lease != 0 {
		s.leases.detach(old)
	}
}

func (s *State) record(change, replaced *Object) {
	s.revision = change.Revision
	s.history.add(change, replaced)
}

func (s *State) keys(prefix string) (keys []string) {
	for o := range s.View().Scan(prefix) {
		keys = append(keys, o.Key)
	}
	return keys
}

func matches(key, prefix string) bool {
	if prefix == "" {
		return !strings.HasPrefix(key, Hidden)
	}
	return strings.HasPrefix(key, prefix)
}
