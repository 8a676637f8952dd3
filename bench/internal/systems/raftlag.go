package systems

import (
	"math"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// raftTransport notes how far the leader has sent to each follower. Raft itself waits only
// for a majority, and would let the slowest fall out of the log.
type raftTransport struct {
	*raft.NetworkTransport
	sent map[raft.ServerID]*atomic.Uint64
}

func (t raftTransport) slowest() uint64 {
	least := uint64(math.MaxUint64)
	for _, index := range t.sent {
		least = min(least, index.Load())
	}
	return least
}

func (t raftTransport) AppendEntriesPipeline(id raft.ServerID, to raft.ServerAddress) (raft.AppendPipeline, error) {
	pipeline, err := t.NetworkTransport.AppendEntriesPipeline(id, to)
	return raftPipeline{pipeline, t.sent[id]}, err
}

type raftPipeline struct {
	raft.AppendPipeline
	sent *atomic.Uint64
}

func (p raftPipeline) AppendEntries(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (raft.AppendFuture, error) {
	p.sent.Store(req.PrevLogEntry + uint64(len(req.Entries)))
	return p.AppendPipeline.AppendEntries(req, resp)
}
