package kv

import (
	"bytes"
	"io"
	"math"
	"time"

	"github.com/tidwall/btree"
)

// A snapshot's records, in the order that they come. Each begins with its type.
const (
	countersRecord = iota + 1
	leaseRecord
	objectRecord
	changeRecord
	stagedRecord
	sessionRecord
)

// Snapshot is a whole State at one moment. It can be written while the state goes on changing.
type Snapshot struct {
	counters []uint64
	leases   *btree.Map[uint64, lease]
	objects  *btree.Map[string, *Object]
	changes  objectQueue
	staged   []*Object
	sessions *btree.Map[uint64, session]
}

// Snapshot takes no longer for more objects. It counts as a change.
func (s *State) Snapshot() *Snapshot {
	snap := &Snapshot{
		counters: []uint64{countersRecord, uint64(s.leases.now)},
		leases:   s.leases.byID.Copy(), objects: s.objects.Copy(), sessions: s.sessions.byIndex.Copy(),
		changes: s.history.changes.frozen(), staged: s.staging.objects,
	}
	for _, counter := range s.counters() {
		snap.counters = append(snap.counters, *counter)
	}
	return snap
}

func (s *State) counters() []*uint64 {
	return []*uint64{
		&s.origin, &s.revision, &s.history.gone, &s.sessions.index, &s.sessions.forgotten,
		&s.leases.ticks, &s.leases.made, &s.staging.lease,
	}
}

// Write gives the same bytes at every replica.
func (s *Snapshot) Write(w io.Writer) error {
	f := newFileWriter(w, snapshotMagic)
	f.added(appendNumbers(f.block, s.counters...))
	s.leases.Scan(func(id uint64, l lease) bool {
		return f.added(appendNumbers(f.block, leaseRecord, id, uint64(l.ttl), uint64(l.deadline)))
	})
	s.objects.Scan(func(_ string, o *Object) bool { return f.added(appendObject(f.block, objectRecord, o)) })
	for _, o := range s.changes.from(0) {
		f.added(appendObject(f.block, changeRecord, &o))
	}
	for _, o := range s.staged {
		f.added(appendObject(f.block, stagedRecord, o))
	}
	s.sessions.Scan(func(index uint64, last session) bool {
		return f.added(appendText(appendNumbers(f.block, sessionRecord, index, last.id, last.seq), last.reply))
	})
	return f.close()
}

func appendObject(b []byte, record uint64, o *Object) []byte {
	b = appendNumbers(b, record, uint64(o.Action), o.Revision, o.Created, o.lease, uint64(o.TTL))
	return appendText(appendText(b, o.Key), o.Value)
}

func (d *decoder) objectNumbers() Object {
	return Object{Action: Action(d.upTo(uint64(Expire))), Revision: d.number(), Created: d.number(), lease: d.number(), TTL: d.ttl()}
}

func (d *decoder) object() *Object {
	numbers := d.objectNumbers()
	o := newObject(d.key(), d.bytes(MaxValue))
	numbers.Key, numbers.Value = o.Key, o.Value
	*o = numbers
	return o
}

func (d *decoder) instant() time.Duration { return time.Duration(d.upTo(math.MaxInt64 / 2)) }

// Load reads a snapshot.
func Load(r io.Reader) (*State, error) {
	s := New()
	err := readFile(r, snapshotMagic, func(d *decoder) error {
		s.loadRecord(d)
		return nil
	})
	if err != nil {
		return nil, err
	}
	s.history.trim()
	s.history.replaced, s.history.removalsGone = objectQueue{}, s.history.gone
	return s, nil
}

func (s *State) loadRecord(d *decoder) {
	switch d.number() {
	case countersRecord:
		s.leases.now = d.instant()
		for _, counter := range s.counters() {
			*counter = d.number()
		}
	case leaseRecord:
		l := lease{id: d.number(), ttl: d.ttl(), deadline: d.instant(), servedAt: math.MaxInt64}
		if s.leases.set(l); l.ttl == 0 {
			d.fail()
		}
	case objectRecord:
		o := d.object()
		s.objects.Load(o.Key, o)
		if s.bytes += o.size(); o.lease != 0 {
			s.leases.attached.Set(attachment{o.lease, o.Key})
		}
	case changeRecord:
		s.history.add(d.object(), nil)
	case stagedRecord:
		s.staging.objects = append(s.staging.objects, d.object())
	case sessionRecord:
		s.sessions.remember(d.number(), session{id: d.number(), seq: d.number(), reply: bytes.Clone(d.bytes(blockSize))})
	default:
		d.fail()
	}
}
