package core

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rmp/rmp/core/internal/disk"
	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/internal/wait"
)

const (
	// spareLog is never trimmed, so that a restarted member can still bring others up to date.
	spareLog = 16 << 20
	// trimEvery is how many bytes are written between attempts to trim.
	trimEvery = 4 << 20
	// lazyWriteDelay is how long Null ACKs and commits wait to share a write. One of their own would hold up the next packet's.
	lazyWriteDelay = 20 * time.Millisecond
	// lastWriteTimeout is how long closing waits for a write that is under way.
	lastWriteTimeout = 5 * time.Second
)

// storage writes the engine's batches on a goroutine of its own, so that the ring never waits for the disk.
type storage struct {
	dir     *disk.Dir
	batches chan *engine.Batch
	users   sync.WaitGroup // of dir

	// The ring's lock guards these.
	write         func(*engine.Batch) error
	busy          bool          // a batch is under way or put off; otherwise the disk has the engine's whole log
	dueAt         time.Duration // of the batch that is put off, or 0
	commit        uint64        // as stored
	written       int64
	synced, grown wait.Broadcast // after each batch, and after each trimEvery bytes
}

// openDir restores the engine from Config.Dir.
func (r *Ring) openDir() (err error) {
	s := &r.storage
	if s.dir, err = disk.Open(r.cfg.Dir, r.cfg.Group); err != nil {
		return r.diskError(err)
	}
	if err := s.dir.Restore(r.engine); err != nil {
		return r.diskError(errors.Join(err, s.dir.Close()))
	}
	s.batches, s.write, s.written = make(chan *engine.Batch, 1), s.dir.Write, s.dir.Size()
	s.users.Go(r.writeBatches)
	s.users.Go(r.trimLog)
	return nil
}

// store is part of each turn.
func (r *Ring) store(now time.Duration) {
	s := &r.storage
	if r.engine.BatchCanWait() {
		if s.dueAt == 0 {
			s.busy, s.dueAt = true, now+min(lazyWriteDelay, r.cfg.FailTimeout/25)
		}
		if now < s.dueAt {
			r.setAlarm(now, s.dueAt)
			return
		}
	}
	if b := r.engine.TakeBatch(); b != nil {
		s.busy = true
		s.batches <- b
	} else if s.dueAt != 0 || !s.busy { // what was put off has left the log, or more may have committed
		s.busy = false
		s.synced.Notify()
	}
	s.dueAt = 0
}

func (r *Ring) writeBatches() {
	s := &r.storage
	for {
		select {
		case b := <-s.batches:
			r.mu.Lock()
			write := s.write
			r.mu.Unlock()
			began := time.Now()
			err := write(b)
			r.stored(b, time.Since(began), err)
		case <-r.done:
			return
		}
	}
}

// stored stops the ring if a write failed. Nothing is known of the file then, so the write is not tried again.
func (r *Ring) stored(b *engine.Batch, took time.Duration, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopForDisk(err); r.err != nil {
		return
	}
	s, before := &r.storage, r.storage.written
	for _, record := range b.Records {
		s.written += int64(len(record.Bytes))
	}
	r.meters.disk.Sync.Add(took)
	r.meters.disk.WrittenBytes += uint64(s.written - before)
	if s.written/trimEvery > before/trimEvery {
		s.grown.Notify()
	}
	s.busy, s.commit = false, b.State.Commit
	s.synced.Notify()
	r.engine.Synced(r.now())
	r.turn()
}

func (r *Ring) stopForDisk(err error) {
	if err != nil && r.err == nil {
		r.stop(r.diskError(err))
	}
}

func (r *Ring) trimLog() {
	s := &r.storage
	for {
		r.mu.Lock()
		grown, commit := s.grown.Next(), s.commit
		r.mu.Unlock()
		if keep := max(spareLog, r.cfg.Retain); s.dir.Size()-trimEvery >= keep {
			err := s.dir.Trim(commit, keep)
			r.mu.Lock()
			r.stopForDisk(err)
			r.mu.Unlock()
		}
		select {
		case <-grown:
		case <-r.done:
			return
		}
	}
}

// closeDir follows the ring's stop. It does not wait for ever, as a write to a failing disk may never return.
func (r *Ring) closeDir() error {
	s := &r.storage
	if s.dir == nil {
		return nil
	}
	closed := make(chan error, 1)
	go func() {
		s.users.Wait()
		closed <- s.dir.Close()
	}()
	select {
	case err := <-closed:
		return r.diskError(err)
	case <-time.After(lastWriteTimeout):
		return r.diskError(fmt.Errorf("a write has not ended in %v; the directory stays locked until it does", lastWriteTimeout))
	}
}
