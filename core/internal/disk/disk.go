// Package disk is a durable member's directory: its log and votes in a bbolt file, a write-ahead log before it,
// and its layers' snapshots. docs/storage.md gives the format.
package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"

	"github.com/rmp/rmp/internal/blocks"
)

const (
	version = 1
	// recoveredVersion is that of a log which a recovery has changed. A program that reads only version 1 would
	// take its snapshots for another group's.
	recoveredVersion = 2
	// runningVersion is that of a log whose latest batches may be in the write-ahead log, which an earlier program would miss.
	runningVersion = 3

	logName  = "log.db"
	lockName = "lock"
	pageSize = 4096
	// unfinished ends the name of a file that is still being written.
	unfinished = ".tmp"
)

var (
	ErrDamaged = blocks.ErrDamaged
	ErrInUse   = errors.New("another process is using it")
	ErrForeign = errors.New("it belongs to another group")
)

// Dir is an open directory. Only one Write and one Trim may run at a time. Restore, End, SetAside and Refound
// must run alone. The other methods have no such limits.
type Dir struct {
	path, group   string
	lock          *os.File
	db            *bolt.DB
	wal           wal
	size          atomic.Int64 // of the records held
	recoveredFrom []uint64     // the IDs of the groups that this one was recovered from
	bookmarks     bookmarks

	mu    sync.Mutex
	holds map[string]uint64 // by file: the position of its snapshot
}

// Open locks a directory, which it makes if need be, for the group of this name.
func Open(path, group string) (_ *Dir, err error) {
	d := &Dir{path: path, group: group, wal: wal{size: walSize, sync: syncData}}
	defer func() {
		if err != nil {
			_ = d.Close() // nothing was written
		}
	}()
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	for _, step := range []func() error{d.takeLock, d.findSnapshots, d.ensureLog, d.openLog, d.syncFound} {
		if err := guard(step); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// takeLock never reads its file, so nothing that a crash leaves in it matters. The log cannot be its own lock,
// since it has to be checked before bbolt opens it.
func (d *Dir) takeLock() error {
	file, err := os.OpenFile(d.file(lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if err := lock(file); err != nil {
		return errors.Join(err, file.Close())
	}
	d.lock = file
	return nil
}

// ensureLog makes a log in one step, so that one that is empty or short is known to be damaged.
func (d *Dir) ensureLog() error {
	if _, err := os.Stat(d.file(logName)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if len(d.holds) > 0 {
		return damaged("there are snapshots, but no %s", logName)
	}
	if _, err := os.Stat(d.file(walName)); err == nil {
		return damaged("there is a %s, but no %s", walName, logName)
	}
	db, err := bolt.Open(d.file(logName+unfinished), 0o600, &bolt.Options{PageSize: pageSize})
	if err != nil {
		return err
	}
	if err := errors.Join(db.Update(d.format), db.Close(), syncParents(d.path)); err != nil {
		return err
	}
	return d.publish(logName)
}

func (d *Dir) openLog() (err error) {
	if err := checkPages(d.file(logName)); err != nil {
		return err
	}
	if d.db, err = bolt.Open(d.file(logName), 0o600, &bolt.Options{Timeout: 1, NoStatistics: true}); err != nil {
		return err
	}
	return d.db.View(d.checkLog)
}

// syncFound makes sure that all that Open found is on the disk, before the member reports holding it. A process that was
// killed before a sync leaves its last write in the system's cache. After a sync that failed, Linux even counts
// that write as done, and only another commit replaces it.
func (d *Dir) syncFound() error {
	if err := errors.Join(d.db.Sync(), syncDir(d.path)); err != nil {
		return err
	}
	return d.retireWAL()
}

// Close frees the directory. Nothing else may be under way. An error loses nothing, but leaves the write-ahead log for
// the next Open.
func (d *Dir) Close() error {
	err := d.closeWAL()
	if d.db != nil {
		_ = guard(d.db.Close) // all that was written is already synced
	}
	if d.lock != nil {
		unlock(d.lock)
		_ = d.lock.Close()
	}
	return err
}

func (d *Dir) file(name string) string { return filepath.Join(d.path, name) }

// publish gives a file that is written and synced its name.
func (d *Dir) publish(name string) error {
	if err := rename(d.file(name+unfinished), d.file(name)); err != nil {
		return err
	}
	return syncDir(d.path)
}

// syncParents syncs each parent of a directory, since any of them may be new. A parent that cannot be read is
// not one that Open made.
func syncParents(path string) error {
	path, err := filepath.Abs(path)
	for err == nil && path != filepath.Dir(path) {
		path = filepath.Dir(path)
		if err = syncDir(path); errors.Is(err, fs.ErrPermission) {
			return nil
		}
	}
	return err
}

// guard turns bbolt's panics, and faults in its mapping of the file, into errors.
func guard(step func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = damaged("%v", fault)
		}
	}()
	return step()
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}
