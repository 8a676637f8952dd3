package disk

import (
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/rmp/rmp/core/internal/engine"
)

const (
	walName = "log.wal"
	walSize = 2 << 20
	// maxEntry is about where writing a batch twice more costs as much as the sync that it saves.
	maxEntry = 128 << 10
)

// wal holds the latest batches, which cost one sync here and would cost two in bbolt. They are folded into bbolt
// together, and the same transaction begins a new round, which overwrites the last. The file never changes its size,
// so a sync does not wait for the file system's journal.
//
// The libraries for this either lack checksums, or would link Raft or Prometheus into every program.
type wal struct {
	sync.Mutex
	file *os.File // nil until the first write
	sync func(*os.File) error
	id   uint64
	size int
	// round is random, so that neither an earlier round's entry nor a user's bytes can pass for an entry of this one.
	round   uint64
	batches []*engine.Batch // of this round
	end     int             // of their entries, in each half
	buffer  []byte

	foldedCommit atomic.Uint64 // bbolt has the log through here
	// failed is for good. Nobody knows which round the disk has after a fold that failed.
	failed error
}

// Write stores a batch atomically, and syncs it. It keeps the batch.
func (d *Dir) Write(b *engine.Batch) error {
	if b.Reset {
		defer d.bookmarks.reset()
	}
	return d.withWAL(func(w *wal) error {
		w.batches = append(w.batches, b)
		d.size.Add(int64(recordBytes(b)))
		switch size := entrySize(b); {
		case w.file == nil:
			if err := d.createWAL(); err != nil {
				return err
			}
		case !b.Reset && size <= min(maxEntry, w.size/2-w.end):
			return w.appendLast()
		}
		return d.beginRound()
	})
}

func (d *Dir) withWAL(use func(*wal) error) error {
	w := &d.wal
	w.Lock()
	defer w.Unlock()
	if w.failed == nil {
		w.failed = use(w)
	}
	return w.failed
}

func (w *wal) appendLast() error {
	last := len(w.batches) - 1
	w.buffer = encodeEntry(w.buffer, w.round, last, w.batches[last])
	for _, half := range [...]int{0, w.size / 2} {
		if _, err := w.file.WriteAt(w.buffer, int64(half+w.end)); err != nil {
			return err
		}
	}
	w.end += len(w.buffer)
	return w.sync(w.file)
}

func (d *Dir) createWAL() (err error) {
	w := &d.wal
	w.id = rand.Uint64()
	err = writeFile(d.file(walName+unfinished), func(file io.Writer) error { _, err := file.Write(blankWAL(w.id, w.size)); return err })
	if err == nil {
		err = d.publish(walName)
	}
	if err == nil {
		w.file, err = os.OpenFile(d.file(walName), os.O_WRONLY, 0)
	}
	return err
}

// foldThrough comes before reading the log as far as a position.
func (d *Dir) foldThrough(position uint64) error {
	if position <= d.wal.foldedCommit.Load() {
		return nil
	}
	return d.withWAL(func(w *wal) error {
		if len(w.batches) == 0 {
			return nil
		}
		return d.beginRound()
	})
}

func (d *Dir) beginRound() error {
	w := &d.wal
	w.round, w.end = rand.Uint64()|1, pageSize
	return d.fold(func(member *bolt.Bucket) error {
		value := be.AppendUint64(be.AppendUint64(be.AppendUint64(nil, w.id), w.round), uint64(w.size))
		return errors.Join(put(member, walKey, value), d.putFormat(member, runningVersion))
	})
}

// fold moves the batches to bbolt. In the same transaction, endRound must make their entries stale.
func (d *Dir) fold(endRound func(member *bolt.Bucket) error) error {
	w := &d.wal
	err := d.update(func(tx *bolt.Tx) (dropped int, err error) {
		for _, b := range w.batches {
			n, err := apply(tx, b)
			if err != nil {
				return 0, err
			}
			dropped += n
		}
		return dropped, endRound(tx.Bucket(memberBucket))
	})
	if err == nil && len(w.batches) > 0 {
		w.foldedCommit.Store(w.batches[len(w.batches)-1].State.Commit)
	}
	w.batches = nil
	return err
}

// retireWAL leaves the directory as a program that knows no write-ahead log can read it.
func (d *Dir) retireWAL() error {
	err := d.fold(func(member *bolt.Bucket) error {
		resting := byte(version)
		if member.Get(recoveredFromKey) != nil {
			resting = recoveredVersion
		}
		return errors.Join(member.Delete(walKey), d.putFormat(member, resting))
	})
	if err != nil {
		return err
	}
	if err := os.Remove(d.file(walName)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// closeWAL retires the write-ahead log until the next Write.
func (d *Dir) closeWAL() error {
	w := &d.wal
	if w.file == nil {
		return nil
	}
	_ = w.file.Close() // all that was written is already synced
	w.file = nil
	return d.withWAL(func(*wal) error { return d.retireWAL() })
}

// readWAL takes up the batches that a process left when it did not close the directory.
func (d *Dir) readWAL(value []byte) error {
	body, err := verified(walKey, value)
	if err != nil {
		return err
	}
	id, round, size := be.Uint64(body), be.Uint64(body[8:]), be.Uint64(body[16:])
	file, err := os.ReadFile(d.file(walName))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return damaged("%s is missing", walName)
	case err != nil:
		return err
	case uint64(len(file)) != size:
		return damaged("%s has %d bytes, not %d", walName, len(file), size)
	}
	d.wal.batches, err = decodeWAL(file, id, round)
	for _, b := range d.wal.batches {
		d.size.Add(int64(recordBytes(b)))
	}
	return err
}
