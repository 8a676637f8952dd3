package disk

import (
	"bytes"
	"iter"
	"math"

	bolt "go.etcd.io/bbolt"

	"github.com/rmp/rmp/core/internal/engine"
)

// The log is one or more runs, each a checkpoint and the records that follow it without a hole. The engine
// knows only the last. An earlier one stays for as long as a snapshot needs it. A run that begins with a founding
// was made by a recovery: nothing happened between it and the run before, so that is no hole.

// readSize keeps a read transaction short, since one that is open stops the file from growing.
const readSize = 1 << 20

func (d *Dir) view(read func(*bolt.Tx) error) error {
	return guard(func() error { return d.db.View(read) })
}

// update takes the bytes of the records that were dropped off the size.
func (d *Dir) update(write func(tx *bolt.Tx) (dropped int, err error)) error {
	var dropped int
	err := guard(func() error {
		return d.db.Update(func(tx *bolt.Tx) (err error) {
			dropped, err = write(tx)
			return err
		})
	})
	if err == nil {
		d.size.Add(-int64(dropped))
	}
	return err
}

// Size is how many bytes of records the log holds. Those that a batch replaces count until it is folded.
func (d *Dir) Size() int64 { return d.size.Load() }

// wholeState returns the member's state, once bbolt has all that was written.
func (d *Dir) wholeState() (state engine.Stored, err error) {
	if err = d.closeWAL(); err == nil {
		err = d.view(func(tx *bolt.Tx) (err error) { state, err = getState(tx); return err })
	}
	return state, err
}

// Restore gives a new engine what its earlier process stored, if anything.
func (d *Dir) Restore(e *engine.Engine) error {
	state, err := d.wholeState()
	if err != nil {
		return err
	}
	start, checkpoint, err := d.checkpoint(math.MaxUint64)
	switch {
	case err != nil || checkpoint == nil && state.Group == 0:
		return err
	case checkpoint == nil:
		return damaged("%s has no checkpoint", logName)
	}
	if err := e.Restore(state, checkpoint, d.records(start)); err != nil {
		return damaged("%s: %v", logName, err)
	}
	return nil
}

func recordBytes(b *engine.Batch) (size int) {
	for _, r := range b.Records {
		size += len(r.Bytes)
	}
	return size
}

// apply puts a batch in bbolt, and returns the size of the records that it replaces.
func apply(tx *bolt.Tx, b *engine.Batch) (dropped int, err error) {
	keep := b.After
	if b.Reset {
		if keep, err = beginRun(tx, b); err != nil {
			return 0, err
		}
	}
	records := tx.Bucket(recordBucket)
	records.FillPercent = 1 // keys only rise
	if dropped, err = drop(records, keep+1, math.MaxUint64); err != nil {
		return 0, err
	}
	for _, r := range b.Records {
		if err := put(records, keyOf(r.Last), r.Bytes); err != nil {
			return 0, err
		}
	}
	return dropped, putState(tx, b.State)
}

// beginRun stores a batch's checkpoint, and returns how much of the old log to keep: the part that had committed.
func beginRun(tx *bolt.Tx, b *engine.Batch) (keep uint64, err error) {
	old, err := getState(tx)
	if err != nil {
		return 0, err
	}
	var firstStale uint64
	if old.Group == b.State.Group && old.Commit <= b.After {
		keep, firstStale = old.Commit, old.Commit+1
	}
	checkpoints := tx.Bucket(checkpointBucket)
	if _, err := drop(checkpoints, firstStale, math.MaxUint64); err != nil || b.Checkpoint == nil {
		return 0, err
	}
	return keep, put(checkpoints, keyOf(b.After), b.Checkpoint)
}

// drop deletes a range of positions, and returns the size of their bodies.
func drop(b *bolt.Bucket, first, last uint64) (size int, err error) {
	var keys [][]byte // a cursor that deletes as it goes skips keys
	c := b.Cursor()
	for key, value := c.Seek(keyOf(first)); key != nil && be.Uint64(key) <= last; key, value = c.Next() {
		keys, size = append(keys, key), size+len(value)-sumSize
	}
	for _, key := range keys {
		if err := b.Delete(key); err != nil {
			return 0, err
		}
	}
	return size, nil
}

// checkpoint finds the last checkpoint at or before a position. It is nil if there is none.
func (d *Dir) checkpoint(limit uint64) (position uint64, checkpoint []byte, err error) {
	err = d.view(func(tx *bolt.Tx) error {
		return tx.Bucket(checkpointBucket).ForEach(func(key, value []byte) error {
			body, err := verified(key, value)
			if err == nil && be.Uint64(key) <= limit {
				position, checkpoint = be.Uint64(key), bytes.Clone(body)
			}
			return err
		})
	})
	return position, checkpoint, err
}

// Start is the position after which the log has no hole.
func (d *Dir) Start() (start uint64, err error) {
	first := true
	err = d.eachRun(func(h *engine.History) {
		if first || !h.AtFounding() {
			start, first = h.Position(), false
		}
	})
	return start, err
}

// eachRun visits the beginning of each run, in order.
func (d *Dir) eachRun(visit func(*engine.History)) error {
	return d.view(func(tx *bolt.Tx) error {
		return tx.Bucket(checkpointBucket).ForEach(func(key, value []byte) error {
			body, err := verified(key, value)
			if err != nil {
				return err
			}
			history, err := engine.NewHistory(bytes.Clone(body))
			if err != nil {
				return damaged("%s: %v", logName, err)
			}
			visit(history)
			return nil
		})
	})
}

// runAfter is the beginning of the first run past a position, or nil.
func (d *Dir) runAfter(position uint64) (next *engine.History, err error) {
	err = d.eachRun(func(h *engine.History) {
		if next == nil && h.Position() > position {
			next = h
		}
	})
	return next, err
}

// read returns some of the records that follow a position, and none that lies beyond a hole.
func (d *Dir) read(after uint64) (found []engine.StoredRecord, err error) {
	err = d.view(func(tx *bolt.Tx) error {
		end := uint64(math.MaxUint64)
		if next, _ := tx.Bucket(checkpointBucket).Cursor().Seek(keyOf(after + 1)); next != nil {
			end = be.Uint64(next)
		}
		c, size := tx.Bucket(recordBucket).Cursor(), 0
		for key, value := c.Seek(keyOf(after + 1)); key != nil && be.Uint64(key) <= end && size < readSize; key, value = c.Next() {
			body, err := verified(key, value)
			if err != nil {
				return err
			}
			found, size = append(found, engine.StoredRecord{Last: be.Uint64(key), Bytes: bytes.Clone(body)}), size+len(body)
		}
		return nil
	})
	return found, err
}

// run yields the records from a position to the next hole, or to the end.
func (d *Dir) run(after uint64) iter.Seq2[engine.StoredRecord, error] {
	return func(yield func(engine.StoredRecord, error) bool) {
		for {
			found, err := d.read(after)
			if err != nil {
				yield(engine.StoredRecord{}, err)
			}
			if err != nil || len(found) == 0 {
				return
			}
			for _, r := range found {
				if after = r.Last; !yield(r, nil) {
					return
				}
			}
		}
	}
}

func (d *Dir) records(after uint64) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		for r, err := range d.run(after) {
			if !yield(r.Bytes, err) {
				return
			}
		}
	}
}

// walk reads from the last checkpoint at or before a position, for as long as more says. It returns nil if the
// log begins later.
func (d *Dir) walk(from uint64, more func(*engine.History, engine.StoredRecord) bool, each func(engine.Event)) (*engine.History, error) {
	start, checkpoint, err := d.checkpoint(from)
	if checkpoint == nil || err != nil {
		return nil, err
	}
	return d.walkFrom(bookmark{start, checkpoint}, more, each)
}

func (d *Dir) walkFrom(start bookmark, more func(*engine.History, engine.StoredRecord) bool, each func(engine.Event)) (*engine.History, error) {
	history, err := engine.NewHistory(start.checkpoint)
	if err != nil {
		return nil, damaged("%s: %v", logName, err)
	}
	for r, err := range d.run(start.position) {
		if err != nil {
			return nil, err
		}
		if !more(history, r) {
			break
		}
		if err := history.Apply(r.Bytes, each); err != nil {
			return nil, damaged("%s: %v", logName, err)
		}
	}
	return history, nil
}

// Replay calls each for every event after one position and through another, which must have committed, until
// each returns false. It returns how far it got, which is short of through if it met a hole.
func (d *Dir) Replay(after, through uint64, each func(*engine.Event) bool) (reached uint64, err error) {
	if err := d.foldThrough(through); err != nil {
		return after, err
	}
	stopped := false
	pass := func(ev engine.Event) {
		if !stopped && ev.Position > after && ev.Position <= through && !each(&ev) {
			stopped, through = true, ev.Position
		}
	}
	leaveBookmark := d.bookmarks.recorder()
	more := func(h *engine.History, r engine.StoredRecord) bool {
		if stopped || h.Position() >= through {
			return false
		}
		leaveBookmark(h, len(r.Bytes))
		return true
	}
	for {
		start, checkpoint, err := d.checkpoint(after)
		if checkpoint == nil || err != nil {
			return after, err
		}
		history, err := d.walkFrom(d.bookmarks.nearest(after, bookmark{start, checkpoint}), more, pass)
		if err != nil {
			return after, err
		}
		if after = max(after, min(history.Position(), through)); after >= through {
			return after, nil
		}
		if trimmedTo, _, err := d.checkpoint(after); err != nil {
			return after, err
		} else if trimmedTo > start {
			continue // Trim overtook the walk, but has left what is still wanted
		}
		next, err := d.runAfter(after)
		if next == nil || !next.AtFounding() || next.Position() > through {
			return after, err
		}
		pass(engine.Event{Kind: engine.EventView, Position: next.Position(), List: next.List()})
		after = next.Position()
	}
}

// Trim drops the oldest records that have committed and that no snapshot needs, but leaves spare bytes.
func (d *Dir) Trim(commit uint64, spare int64) error {
	if err := d.foldThrough(math.MaxUint64); err != nil {
		return err
	}
	limit, excess := min(commit, d.leastHold()), d.Size()-spare
	history, err := d.walk(limit, func(_ *engine.History, r engine.StoredRecord) bool {
		excess -= int64(len(r.Bytes))
		return r.Last <= limit && excess >= 0
	}, func(engine.Event) {})
	if history == nil {
		return err
	}
	d.bookmarks.dropThrough(history.Position())
	return d.update(func(tx *bolt.Tx) (int, error) {
		checkpoints := tx.Bucket(checkpointBucket)
		if _, err := drop(checkpoints, 0, history.Position()); err != nil {
			return 0, err
		}
		dropped, err := drop(tx.Bucket(recordBucket), 0, history.Position())
		if err != nil {
			return 0, err
		}
		return dropped, put(checkpoints, keyOf(history.Position()), history.Checkpoint())
	})
}
