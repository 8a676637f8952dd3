package systems

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/rmp/rmp/bench/internal/member"
)

const (
	raftPort     = 7000
	raftInFlight = 4096
)

func openRaft(newLog func() raft.LogStore) member.Open {
	return func(_ context.Context, spec member.Spec, deliver member.Deliver) (member.Node, error) {
		return startRaft(spec, deliver, newLog())
	}
}

func startRaft(spec member.Spec, deliver member.Deliver, log raft.LogStore) (member.Node, error) {
	self := spec.Addr(spec.Index, raftPort)
	cfg := raft.DefaultConfig()
	cfg.LocalID = raft.ServerID(self)
	cfg.Logger = hclog.New(&hclog.LoggerOptions{Output: os.Stderr, Level: hclog.Warn})
	cfg.BatchApplyCh = true
	cfg.MaxAppendEntries = 1024
	tcp, err := raft.NewTCPTransportWithConfig(self, nil, &raft.NetworkTransportConfig{
		Logger: cfg.Logger, MaxPool: 3, MaxRPCsInFlight: 128, Timeout: 10 * time.Second,
	})
	if err != nil {
		return member.Node{}, err
	}
	transport := raftTransport{tcp, map[raft.ServerID]*atomic.Uint64{}}
	var cluster raft.Configuration
	for _, addr := range spec.MemberAddrs("", raftPort) {
		cluster.Servers = append(cluster.Servers, raft.Server{ID: raft.ServerID(addr), Address: raft.ServerAddress(addr)})
		if addr != self {
			transport.sent[raft.ServerID(addr)] = new(atomic.Uint64)
		}
	}
	r, err := raft.NewRaft(cfg, raftFSM(deliver), log, raft.NewInmemStore(), raft.NewDiscardSnapshotStore(), transport)
	if err != nil {
		return member.Node{}, err
	}
	// A member that has already heard from a leader has the configuration.
	if err := r.BootstrapCluster(cluster).Error(); err != nil && !errors.Is(err, raft.ErrCantBootstrap) {
		return member.Node{}, err
	}
	_, err = member.Retry(func() (raft.ServerID, error) {
		if _, leader := r.LeaderWithID(); leader != "" {
			return leader, nil
		}
		return "", errors.New("no leader was elected")
	})
	w := &raftWriter{raft: r, transport: transport, pending: make(chan raft.Future, raftInFlight)}
	go w.check()
	return member.Node{Send: w.send, Flush: w.flush, Receives: true, Leads: w.leads}, err
}

// raftWriter keeps many entries in flight, and checks the outcome of each.
type raftWriter struct {
	raft      *raft.Raft
	transport raftTransport
	sent      uint64
	pending   chan raft.Future
	failure   atomic.Pointer[error]
}

func (w *raftWriter) leads() bool { return w.raft.State() == raft.Leader }

func (w *raftWriter) send(message []byte) error {
	if !w.leads() {
		return raft.ErrNotLeader
	}
	if w.sent++; w.sent%256 == 0 {
		for w.raft.LastIndex() > w.transport.slowest()+raftLogSize/2 {
			time.Sleep(100 * time.Microsecond)
		}
	}
	w.pending <- w.raft.Apply(bytes.Clone(message), 0)
	return nil
}

func (w *raftWriter) check() {
	for future := range w.pending {
		if err := future.Error(); err != nil {
			failure := err
			w.failure.Store(&failure)
		}
	}
}

func (w *raftWriter) flush() error {
	// The second barrier tells followers of the last commit, which would otherwise wait for a timer.
	err := errors.Join(w.raft.Barrier(0).Error(), w.raft.Barrier(0).Error())
	if failure := w.failure.Load(); failure != nil {
		return *failure
	}
	return err
}

// raftFSM is a batching state machine with no state.
type raftFSM member.Deliver

var errNoSnapshots = errors.New("a trial is too short for snapshots")

func (f raftFSM) Apply(entry *raft.Log) any {
	if entry.Type == raft.LogCommand {
		f(entry.Data)
	}
	return nil
}

func (f raftFSM) ApplyBatch(entries []*raft.Log) []any {
	for _, entry := range entries {
		f.Apply(entry)
	}
	return make([]any, len(entries))
}

func (raftFSM) Snapshot() (raft.FSMSnapshot, error) { return nil, errNoSnapshots }
func (raftFSM) Restore(io.ReadCloser) error         { return errNoSnapshots }
