// Package disk is a durable member's directory: its log and votes in a bbolt file, and its layers' snapshots.
// docs/storage.md gives the format.
package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/rmp/rmp/internal/blocks"
)

const (
	version  = 1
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

// Dir is an open directory. Write, and apart from it Trim, are for one goroutine at a time; the rest are for any.
type Dir struct {
	path, group string
	lock, db    *bolt.DB
	size        atomic.Int64 // of the records held

	mu    sync.Mutex
	holds map[string]uint64 // by file: the position of its snapshot
}

// Open locks a directory, which it makes if need be, for the group of this name.
func Open(path, group string) (_ *Dir, err error) {
	d := &Dir{path: path, group: group}
	defer func() {
		if err != nil {
			d.Close()
		}
	}()
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	for _, step := range []func() error{d.takeLock, d.findSnapshots, d.ensureLog, d.openLog} {
		if err := guard(step); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// takeLock borrows bbolt's lock, which works on every system, for a file that holds nothing. The log cannot be
// its own lock, since it has to be checked before bbolt opens it.
func (d *Dir) takeLock() (err error) {
	path := d.file(lockName)
	d.lock, err = bolt.Open(path, 0o600, &bolt.Options{Timeout: 1, PageSize: pageSize, NoSync: true})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return ErrInUse
	}
	return err
}

// ensureLog makes a log in one step, so that one that is empty or short is known to be damaged.
func (d *Dir) ensureLog() error {
	if _, err := os.Stat(d.file(logName)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if len(d.holds) > 0 {
		return damaged("there are snapshots, but no %s", logName)
	}
	db, err := bolt.Open(d.file(logName+unfinished), 0o600, &bolt.Options{PageSize: pageSize})
	if err != nil {
		return err
	}
	if err := errors.Join(db.Update(d.format), db.Close()); err != nil {
		return err
	}
	return errors.Join(d.publish(logName), syncDir(filepath.Dir(d.path)))
}

func (d *Dir) openLog() (err error) {
	if err := checkPages(d.file(logName)); err != nil {
		return err
	}
	if d.db, err = bolt.Open(d.file(logName), 0o600, &bolt.Options{Timeout: 1, NoStatistics: true}); err != nil {
		return err
	}
	return d.db.View(d.survey)
}

// Close frees the directory. Nothing else may be under way.
func (d *Dir) Close() {
	for _, db := range []*bolt.DB{d.db, d.lock} {
		if db != nil {
			_ = guard(db.Close) // all that was written is already synced
		}
	}
}

func (d *Dir) file(name string) string { return filepath.Join(d.path, name) }

// publish gives a file that is written and synced its name.
func (d *Dir) publish(name string) error {
	if err := os.Rename(d.file(name+unfinished), d.file(name)); err != nil {
		return err
	}
	return syncDir(d.path)
}

func syncDir(path string) error {
	if runtime.GOOS == "windows" { // which cannot sync a directory
		return nil
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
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
