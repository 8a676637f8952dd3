package replicated

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/replicated/internal/kv"
	"github.com/rmp/rmp/replicated/internal/kvquery"
	"github.com/rmp/rmp/rpc"
)

// storeContents is the store as a state machine: its state, and what this member's readers and clock need of it.
type storeContents struct {
	mu       sync.RWMutex
	state    *kv.State
	changed  chan struct{} // closed at the next change, if watched
	watched  atomic.Bool
	clock    kv.Clock
	tickedAt time.Time

	clockChanged chan struct{}
}

func newStoreContents() *storeContents {
	return &storeContents{state: kv.New(), changed: make(chan struct{}), tickedAt: time.Now(), clockChanged: make(chan struct{}, 1)}
}

func (m *storeContents) Apply(entry Entry) []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	before := m.state.Revision()
	reply := m.state.Apply(entry.Data)
	if m.state.Revision() != before {
		m.wakeWatches()
	}
	if clock := m.state.Clock(); clock != m.clock {
		m.setClock(clock)
	}
	return reply
}

func (m *storeContents) Snapshot() func(io.Writer) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.Snapshot().Write
}

func (m *storeContents) Restore(r io.Reader) error {
	state, err := kv.Load(r)
	if err != nil {
		return fmt.Errorf("the store's snapshot: %w", err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state = state
	m.wakeWatches()
	m.setClock(state.Clock())
	return nil
}

// nextChange needs the lock, if only for reading.
func (m *storeContents) nextChange() <-chan struct{} {
	m.watched.Store(true)
	return m.changed
}

func (m *storeContents) wakeWatches() {
	if m.watched.Load() {
		m.watched.Store(false)
		close(m.changed)
		m.changed = make(chan struct{})
	}
}

func (m *storeContents) setClock(clock kv.Clock) {
	if clock.Ticks != m.clock.Ticks {
		m.tickedAt = time.Now()
	}
	m.clock = clock
	wait.Nudge(m.clockChanged)
}

// storeReplica is a member's backend. It also serves clients.
type storeReplica struct {
	contents *storeContents
	listings storeListings
	server   *rpc.Server
	machine  *Machine
	life     context.Context
}

func (r *storeReplica) write(ctx context.Context, entry []byte) ([]byte, error) {
	return r.machine.Propose(ctx, entry)
}

func (r *storeReplica) query(ctx context.Context, q *kvquery.Query) (*kvquery.Answer, error) {
	a, err := r.answer(ctx, q)
	for _, o := range a.GetObjects() {
		o.Value = bytes.Clone(o.Value)
	}
	return a, err
}

func (r *storeReplica) explain(ended context.Context) error { return r.machine.explain(ended.Err()) }

func (r *storeReplica) close() error { return r.machine.Close() }

// serve lets clients in. Every client may have a watch waiting.
func (r *storeReplica) serve(ctx context.Context, methods storeMethods) error {
	const concurrency = 4 * kv.MaxSessions
	if err := r.server.Handle(ctx, rpc.Method{Name: methods.write, Concurrency: concurrency}, r.serveWrite); err != nil {
		return err
	}
	return r.server.Handle(ctx, rpc.Method{Name: methods.query, Concurrency: concurrency}, r.serveQuery)
}

func (r *storeReplica) serveWrite(ctx context.Context, req *rpc.Request) ([]byte, error) {
	if !kv.IsBatch(req.Body) {
		return nil, rpc.Errorf(rpc.Invalid, "not a batch of a version that this member knows")
	}
	return r.write(ctx, req.Body)
}

func (r *storeReplica) serveQuery(ctx context.Context, req *rpc.Request) ([]byte, error) {
	q, err := rpc.Decode[*kvquery.Query](req.Body)
	if err != nil {
		return nil, rpc.Errorf(rpc.Invalid, "%v", err)
	}
	a, err := r.answer(ctx, q)
	if err != nil {
		return nil, err
	}
	return proto.Marshal(a)
}
