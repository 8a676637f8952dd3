package systems

import (
	"errors"
	"sync"

	"github.com/hashicorp/raft"
)

const raftLogSize = 4 * raftInFlight

// raftLog keeps the latest entries in a ring, as if snapshots trimmed the log at no cost.
// The library's InmemStore is a map that only grows, and its cache misses and fresh pages
// cost raft half its speed.
type raftLog struct {
	mu          sync.RWMutex
	ring        [raftLogSize]raft.Log
	first, last uint64
}

func (l *raftLog) FirstIndex() (uint64, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.first, nil
}

func (l *raftLog) LastIndex() (uint64, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.last, nil
}

func (l *raftLog) GetLog(index uint64, entry *raft.Log) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if index == 0 || index < l.first || index > l.last {
		return raft.ErrLogNotFound
	}
	*entry = l.ring[index%raftLogSize]
	return nil
}

func (l *raftLog) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

func (l *raftLog) StoreLogs(entries []*raft.Log) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, entry := range entries {
		l.ring[entry.Index%raftLogSize], l.last = *entry, entry.Index
	}
	l.first = max(l.first, max(l.last, raftLogSize)-raftLogSize+1)
	return nil
}

// DeleteRange drops the entries that a new leader has overruled.
func (l *raftLog) DeleteRange(from, to uint64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if to < l.last {
		return errors.New("only the end of the log can be deleted")
	}
	l.last = from - 1
	return nil
}
