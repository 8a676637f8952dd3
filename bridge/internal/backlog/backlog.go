// Package backlog keeps a group's messages until JetStream is known to have them.
package backlog

import (
	"context"
	"math"
	"sort"
	"strconv"
	"strings"
	"sync"

	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
)

// Entry is a message that waits.
type Entry struct {
	Position uint64
	Sender   *membership.Member
	messaging.Message
	// AfterGap says that messages just before this one may be missing. Next sets it.
	AfterGap bool
	cost     int
}

// ID is the same at every member. With the sender in it, it differs even from those of an
// earlier group of the same name, whose positions were the same.
func (e *Entry) ID() string { return strconv.FormatUint(e.Position, 10) + "-" + e.Sender.ID.String() }

const (
	entryCost = 144
	// unknown is the floor until the first event after a gap shows where the gap ended.
	unknown = math.MaxUint64
)

// Backlog is a bounded queue of entries, by rising position. It is safe for concurrent use.
type Backlog struct {
	// Added is signalled by Add.
	Added wait.Signal
	room  wait.Signal
	limit int

	mu      sync.Mutex
	entries []Entry
	size    int
	pace    int    // while not 0, Add waits for size to fall below it
	seen    uint64 // the last position offered
	floor   uint64 // everything after this position was offered, and none was dropped
	stored  uint64 // everything through this position is in the stream, or given up
	dropped uint64
	// inherited says that the active bridge owed the stream word of a gap, which this one may have to give.
	inherited bool
}

// New returns a backlog that has missed everything so far.
func New(limit int) *Backlog {
	return &Backlog{Added: wait.NewSignal(), room: wait.NewSignal(), limit: limit, floor: unknown}
}

// Add takes a message that the caller owns no longer. Past the limit, it drops the oldest,
// and reports that.
func (b *Backlog) Add(ctx context.Context, e Entry) (overflowed bool) {
	e.cost = entryCost + len(e.Subject) + len(e.Data)
	for name, value := range e.Header.All() {
		e.cost += len(name) + len(value)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.pace != 0 && b.size >= b.pace && ctx.Err() == nil {
		b.mu.Unlock()
		b.room.Wait(ctx)
		b.mu.Lock()
	}
	b.see(e.Position)
	for len(b.entries) > 0 && b.size+e.cost > b.limit {
		b.floor = max(b.floor, b.entries[0].Position)
		b.dropped++
		b.pop()
		overflowed = true
	}
	b.entries = append(b.entries, e)
	b.size += e.cost
	b.Added.Raise()
	return overflowed
}

// Skip notes a position that has nothing for JetStream.
func (b *Backlog) Skip(position uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.see(position)
}

func (b *Backlog) see(position uint64) {
	if b.seen = position; b.floor == unknown {
		b.floor = position - 1
	}
}

// Gap notes that messages were missed. If positions start afresh, it also drops all that waits.
func (b *Backlog) Gap(afresh bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.floor = unknown
	if afresh {
		b.dropped += uint64(len(b.entries))
		b.entries, b.size, b.seen, b.stored = nil, 0, 0, 0
	}
}

func (b *Backlog) pop() {
	b.size -= b.entries[0].cost
	b.entries[0] = Entry{}
	b.entries = b.entries[1:]
}

// Pace makes Add wait for Release instead of filling the backlog, or stops that. A backlog
// that is long already goes on admitting half as much as is released, so that the group is
// slowed and not stopped.
func (b *Backlog) Pace(on bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.pace = 0; on {
		b.pace = max(b.size, b.restingPace())
	}
	b.room.Raise()
}

// restingPace leaves most of the limit for outages, and for standbys, who hear late of what is stored.
func (b *Backlog) restingPace() int { return b.limit / 32 }

// Release forgets everything through a position.
func (b *Backlog) Release(position uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.release(position)
}

// Adopt is Release on a standby, with the Gap of the active bridge's State.
func (b *Backlog) Adopt(position uint64, gap bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.release(position)
	b.inherited = gap
}

func (b *Backlog) release(position uint64) {
	b.inherited = false
	before := b.size
	for len(b.entries) > 0 && b.entries[0].Position <= position {
		b.pop()
	}
	b.stored = max(b.stored, position)
	if b.pace != 0 {
		b.pace = max(b.pace-(before-b.size)/2, b.restingPace())
		b.room.Raise()
	}
}

// ReleaseID forgets everything through the entry with an ID, if it is here.
func (b *Backlog) ReleaseID(id string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	digits, _, _ := strings.Cut(id, "-")
	position, _ := strconv.ParseUint(digits, 10, 64) // 0 is no entry's
	if i := b.after(position) - 1; i >= 0 && b.entries[i].ID() == id {
		b.release(position)
	}
}

func (b *Backlog) after(position uint64) int {
	return sort.Search(len(b.entries), func(i int) bool { return b.entries[i].Position > position })
}

// Next returns the first entry after a position.
func (b *Backlog) Next(position uint64) (Entry, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	i := b.after(position)
	if i == len(b.entries) {
		return Entry{}, false
	}
	e := b.entries[i]
	e.AfterGap = max(position, b.stored) < b.floor && b.floor < e.Position || b.inherited && i == 0
	return e, true
}

// State is a backlog at one moment.
type State struct {
	// Whole says that it has every message that the stream may lack.
	Whole bool
	// Gap says that the stream has yet to be told of missing messages.
	Gap bool
	// Through is the position before the first that waits, or the last seen if none does.
	Through uint64
	Stored  uint64
	Bytes   int
	Dropped uint64
}

func (b *Backlog) State() State {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := State{Whole: b.stored >= b.floor, Through: b.seen, Stored: b.stored, Bytes: b.size, Dropped: b.dropped}
	s.Gap = !s.Whole || b.inherited
	if len(b.entries) > 0 {
		s.Through = b.entries[0].Position - 1
	}
	return s
}
