package core

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/rmp/rmp/core/internal/disk"
	"github.com/rmp/rmp/core/internal/engine"
)

// Faults of Config.Dir. An error that matches one of the others also matches ErrDisk.
var (
	// ErrDisk means that the directory could not be used. The error names it, and wraps the cause.
	ErrDisk = errors.New("data directory")
	// ErrDamaged means that a file is not as it was written.
	ErrDamaged = disk.ErrDamaged
	// ErrDirInUse means that another member has the directory open.
	ErrDirInUse = disk.ErrInUse
	// ErrForeignDir means that the directory holds another group's data.
	ErrForeignDir = disk.ErrForeign
)

// Journal is a durable member's log on disk, and the snapshots that stand in for the part that was trimmed.
// With it a layer rebuilds its state after a restart, as package replicated does. The log keeps all that follows
// any snapshot in the directory, whether or not this process has asked for that snapshot.
//
// Its methods are safe for concurrent use. The ring does not finish closing while one of them is at work.
type Journal struct {
	ring *Ring
}

// Journal is nil without Config.Dir.
func (r *Ring) Journal() *Journal {
	if r.storage.dir == nil {
		return nil
	}
	return &Journal{r}
}

// use keeps the directory open while work runs.
func (j *Journal) use(work func(*disk.Dir) error) error {
	r := j.ring
	r.mu.Lock()
	if err := r.err; err != nil {
		r.mu.Unlock()
		return err
	}
	r.storage.users.Add(1)
	r.mu.Unlock()
	defer r.storage.users.Done()
	return r.diskError(work(r.storage.dir))
}

// Hold keeps the whole log until the first Save under a name. It does nothing if there has been one.
func (j *Journal) Hold(name string) error {
	return j.use(func(d *disk.Dir) error { return d.Hold(name) })
}

// Save atomically replaces a snapshot with one of the state at a committed position. A name is up to 80 bytes,
// and has one Save at a time.
func (j *Journal) Save(name string, position uint64, write func(io.Writer) error) error {
	return j.use(func(d *disk.Dir) error { return d.Save(name, j.ring.Stats().GroupID, position, write) })
}

// Load calls read with a snapshot, if there is one. Damage gives read an error, never a wrong byte.
func (j *Journal) Load(name string, read func(io.Reader) error) error {
	return j.use(func(d *disk.Dir) error { return d.Load(name, j.ring.Stats().GroupID, read) })
}

// Start waits until the disk has the log through a committed position, and returns the position after which the
// log has no hole. Holes are left by trimming, and by an absence longer than the other members' memory.
func (j *Journal) Start(ctx context.Context, through uint64) (start uint64, err error) {
	if err := j.awaitStored(ctx, through); err != nil {
		return 0, err
	}
	err = j.use(func(d *disk.Dir) error {
		start, err = d.Start()
		return err
	})
	return start, err
}

// Replay passes each the packets and views after one position and through another, which has committed. An event
// is valid only during the call. It returns how far it got, which is short of through if it met a hole.
func (j *Journal) Replay(ctx context.Context, after, through uint64, each func(*Event)) (reached uint64, err error) {
	if err := j.awaitStored(ctx, through); err != nil {
		return after, err
	}
	var views viewCache
	reached = after
	err = j.use(func(d *disk.Dir) error {
		reached, err = d.Replay(after, through, func(stored *engine.Event) bool {
			ev := views.describe(stored)
			each(&ev)
			return ctx.Err() == nil
		})
		return err
	})
	return reached, errors.Join(err, ctx.Err())
}

// Written is how many bytes of log this process found on disk, and has written since.
func (j *Journal) Written() int64 {
	j.ring.mu.Lock()
	defer j.ring.mu.Unlock()
	return j.ring.storage.written
}

// AwaitWritten waits until Written has reached a number, as when it is time for another snapshot.
func (j *Journal) AwaitWritten(ctx context.Context, bytes int64) error {
	s := &j.ring.storage
	return j.await(ctx, &s.grown, func() bool { return s.written >= bytes })
}

func (j *Journal) awaitStored(ctx context.Context, position uint64) error {
	r := j.ring
	return j.await(ctx, &r.storage.synced, func() bool {
		// Until then the disk may hold another epoch's records at the same positions.
		return r.storage.commit >= position || !r.storage.busy && r.engine.Snapshot().Commit >= position
	})
}

// await checks done, under the ring's lock, each time that news is sent.
func (j *Journal) await(ctx context.Context, news *broadcast, done func() bool) error {
	r := j.ring
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.err == nil && !done() {
		if err := ctx.Err(); err != nil {
			return err
		}
		next := news.next()
		r.mu.Unlock()
		select {
		case <-next:
		case <-r.done:
		case <-ctx.Done():
		}
		r.mu.Lock()
	}
	return r.err
}

// broadcast wakes all who wait, and costs nothing while nobody does. Its owner locks it.
type broadcast struct{ waiting chan struct{} }

func (b *broadcast) next() <-chan struct{} {
	if b.waiting == nil {
		b.waiting = make(chan struct{})
	}
	return b.waiting
}

func (b *broadcast) send() {
	if b.waiting != nil {
		close(b.waiting)
		b.waiting = nil
	}
}

func (r *Ring) diskError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrDamaged):
		return fmt.Errorf("%w %q: %w; move the directory aside, and this member will rejoin and copy the group's state", ErrDisk, r.cfg.Dir, err)
	}
	return fmt.Errorf("%w %q: %w", ErrDisk, r.cfg.Dir, err)
}
