package replicated

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/rmp/rmp/replicated/internal/kv"
	"github.com/rmp/rmp/replicated/internal/kvquery"
)

const (
	defaultPageObjects = 1000
	maxPageObjects     = 10_000
	pageBytes          = 4 << 20

	// A poll that finds nothing returns after pollTime, or once it has looked through pollRevisions, so
	// that a watch of a quiet prefix keeps up with a busy store.
	pollTime      = 20 * time.Second
	pollRevisions = 1000
	pollBytes     = 1 << 20

	maxListings = 256
	listingLife = time.Minute
)

// answer reads this replica. The answer's values are the replica's own.
func (r *storeReplica) answer(ctx context.Context, q *kvquery.Query) (*kvquery.Answer, error) {
	if !q.Local || r.behind(q) {
		if err := r.catchUp(ctx); err != nil {
			return nil, err
		}
	}
	if q.Kind == kvquery.Query_KIND_CHANGES {
		return r.poll(ctx, q)
	}
	m := r.contents
	lock := m.mu.RLocker()
	if q.Listing != 0 && q.Revision == 0 {
		lock = &m.mu // keeping a revision counts as a change
	}
	lock.Lock()
	defer lock.Unlock()
	a := m.blankAnswer()
	switch q.Kind {
	case kvquery.Query_KIND_STATS:
		s := m.state.Stats()
		a.Stats = &kvquery.Stats{Objects: int64(s.Objects), Bytes: int64(s.Bytes), Leases: int64(s.Leases), Sessions: int64(s.Sessions)}
	case kvquery.Query_KIND_GET:
		getObjects(m.state.View(), q, a)
	case kvquery.Query_KIND_LIST:
		r.list(q, a)
	default:
		return nil, fmt.Errorf("this member does not know query %d", q.Kind)
	}
	return a, nil
}

// behind reports that the asker has seen more than this replica has.
func (r *storeReplica) behind(q *kvquery.Query) bool {
	r.contents.mu.RLock()
	defer r.contents.mu.RUnlock()
	return q.Revision > r.contents.state.Revision() || r.contents.foreign(q)
}

func (m *storeContents) foreign(q *kvquery.Query) bool {
	return q.Origin != 0 && q.Origin != m.state.Origin()
}

func (m *storeContents) blankAnswer() *kvquery.Answer {
	return &kvquery.Answer{Origin: m.state.Origin(), Revision: m.state.Revision(), Forgotten: m.state.Forgotten()}
}

func wireObject(o *kv.Object) *kvquery.Object {
	return &kvquery.Object{
		Key: []byte(o.Key), Value: o.Value, Revision: o.Revision, Created: o.Created,
		TtlNanoseconds: int64(o.TTL), Action: uint32(o.Action),
	}
}

// getObjects stops short if they are too large.
func getObjects(view kv.View, q *kvquery.Query, a *kvquery.Answer) {
	size := 0
	for _, key := range q.Keys[:min(len(q.Keys), MaxTxnItems)] {
		found := &kvquery.Object{Key: key}
		if o := view.Get(string(key)); o != nil {
			found = wireObject(o)
		}
		if size += len(key) + len(found.Value); size > MaxTxnBytes {
			return
		}
		a.Objects = append(a.Objects, found)
	}
}

func (r *storeReplica) list(q *kvquery.Query, a *kvquery.Answer) {
	state, first := r.contents.state, q.Revision == 0
	view := state.View()
	if !first {
		if kept, ok := r.listings.get(q.Listing); ok && kept.Revision == q.Revision {
			view = kept
		} else if r.contents.foreign(q) || restChanged(state, q) {
			a.Gone = true
			return
		}
		a.Revision = q.Revision
	}
	limit, size := int(min(cmp.Or(q.Limit, defaultPageObjects), maxPageObjects)), 0
	for o := range view.Scan(string(q.Prefix), string(q.After)) {
		if a.More = len(a.Objects) == limit || size >= pageBytes; a.More {
			break
		}
		a.Objects = append(a.Objects, wireObject(o))
		size += len(o.Key) + len(o.Value)
	}
	switch {
	case q.Listing == 0:
	case first && a.More:
		r.listings.keep(q.Listing, state)
	case !a.More:
		r.listings.drop(q.Listing)
	}
}

// restChanged reports that the objects which a listing has yet to see may differ from those at its revision.
func restChanged(state *kv.State, q *kvquery.Query) bool {
	changes, _, known := state.Changes(string(q.Prefix), q.Revision, math.MaxInt)
	return !known || slices.ContainsFunc(changes, func(o *kv.Object) bool { return o.Key > string(q.After) })
}

// poll waits for changes.
func (r *storeReplica) poll(ctx context.Context, q *kvquery.Query) (*kvquery.Answer, error) {
	timeout := time.NewTimer(pollTime)
	defer timeout.Stop()
	for after := q.Revision; ; {
		a, changed := r.contents.changes(q, after)
		// An asker that does not know the origin learns it at once, in case this poll is cut off.
		if a.Gone || len(a.Objects) > 0 || a.Revision-q.Revision >= pollRevisions || a.Origin != q.Origin {
			return a, nil
		}
		after = a.Revision
		select {
		case <-changed:
		case <-timeout.C:
			return a, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-r.life.Done():
			return nil, context.Cause(r.life)
		}
	}
}

func (m *storeContents) changes(q *kvquery.Query, after uint64) (a *kvquery.Answer, changed <-chan struct{}) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	a = m.blankAnswer()
	changes, through, known := m.state.Changes(string(q.Prefix), after, pollBytes)
	if a.Gone = !known || m.foreign(q); a.Gone {
		return a, nil
	}
	a.Revision = through
	for _, o := range changes {
		a.Objects = append(a.Objects, wireObject(o))
	}
	m.watched.Store(true)
	return a, m.changed
}

// storeListings keeps the revisions that listings are part-way through.
type storeListings struct {
	mu   sync.Mutex
	byID map[uint64]*storeListing
}

type storeListing struct {
	view   kv.View
	used   time.Time
	expiry *time.Timer
}

func (t *storeListings) keep(id uint64, state *kv.State) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.remove(id)
	if len(t.byID) >= maxListings {
		var oldest uint64
		for other, l := range t.byID {
			if oldest == 0 || l.used.Before(t.byID[oldest].used) {
				oldest = other
			}
		}
		t.remove(oldest)
	}
	t.byID[id] = &storeListing{view: state.Pin(), used: time.Now(), expiry: time.AfterFunc(listingLife, func() { t.drop(id) })}
}

func (t *storeListings) get(id uint64) (kv.View, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.byID[id]
	if l == nil {
		return kv.View{}, false
	}
	l.used = time.Now()
	l.expiry.Reset(listingLife)
	return l.view, true
}

func (t *storeListings) drop(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.remove(id)
}

func (t *storeListings) remove(id uint64) {
	if l := t.byID[id]; l != nil {
		l.expiry.Stop()
		delete(t.byID, id)
	}
}
