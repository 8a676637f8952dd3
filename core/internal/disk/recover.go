package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	bolt "go.etcd.io/bbolt"

	"github.com/rmp/rmp/core/internal/engine"
)

// asidePrefix and the old group's ID name the directory that keeps the files from before a recovery.
const asidePrefix = "before-recovery-"

// Exists reports whether a member has ever opened a directory.
func Exists(path string) (bool, error) {
	_, err := os.Stat(filepath.Join(path, logName))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// End reads the whole of the last run, committed or not. The history is nil if the member never had a log.
func (d *Dir) End() (state engine.Stored, end *engine.History, err error) {
	if state, err = d.wholeState(); err != nil {
		return state, nil, err
	}
	end, err = d.walk(math.MaxUint64, func(*engine.History, engine.StoredRecord) bool { return true }, func(engine.Event) {})
	if err == nil && state.Group != 0 && (end == nil || end.Position() < state.Commit) {
		err = damaged("%s ends short of its recorded state", logName)
	}
	return state, end, err
}

// Snapshots gives the position of each snapshot, by name.
func (d *Dir) Snapshots() map[string]uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	found := map[string]uint64{}
	for file, position := range d.holds {
		if name, err := url.PathUnescape(strings.TrimPrefix(file, snapshotPrefix)); err == nil && snapshotFile(name) == file {
			found[name] = position
		}
	}
	return found
}

// SetAside copies the log and the snapshots to a directory within this one, and returns its path. While the log is
// still this group's, a copy that is there already is from a recovery that did not finish, and is replaced.
func (d *Dir) SetAside(group uint64) (string, error) {
	name := fmt.Sprintf("%s%016x", asidePrefix, group)
	draft := d.file(name + unfinished)
	if err := errors.Join(d.closeWAL(), os.RemoveAll(draft), os.Mkdir(draft, 0o700)); err != nil {
		return "", err
	}
	defer os.RemoveAll(draft)
	err := writeFile(filepath.Join(draft, logName), func(w io.Writer) error {
		return d.view(func(tx *bolt.Tx) error { _, err := tx.WriteTo(w); return err })
	})
	for _, file := range slices.Sorted(maps.Keys(d.holds)) {
		if err == nil {
			err = linkOrCopy(d.file(file), filepath.Join(draft, file))
		}
	}
	if err = errors.Join(err, syncDir(draft)); err == nil {
		err = os.RemoveAll(d.file(name))
	}
	if err != nil {
		return "", err
	}
	return d.file(name), d.publish(name)
}

// linkOrCopy is for snapshots, which are replaced and never changed.
func linkOrCopy(from, to string) error {
	if os.Link(from, to) == nil {
		return nil
	}
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	return writeFile(to, func(w io.Writer) error { _, err := io.Copy(w, source); return err })
}

func writeFile(path string, write func(io.Writer) error) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(write(file), file.Sync(), file.Close())
}

// Refound makes the log a new group's, in one transaction. The old records and snapshots stay, and lead up to it.
func (d *Dir) Refound(old engine.Stored, end *engine.History, r engine.Refounding) error {
	if err := d.closeWAL(); err != nil {
		return err
	}
	state, checkpoint := end.Refound(old, r)
	recoveredFrom := d.recoveredFrom
	if old.Group != 0 {
		recoveredFrom = append(recoveredFrom, old.Group)
	}
	var ids []byte
	for _, id := range recoveredFrom {
		ids = be.AppendUint64(ids, id)
	}
	err := d.update(func(tx *bolt.Tx) (int, error) {
		member, checkpoints := tx.Bucket(memberBucket), tx.Bucket(checkpointBucket)
		if old.Group == 0 {
			if err := put(checkpoints, keyOf(end.Position()), end.Checkpoint()); err != nil {
				return 0, err
			}
		}
		return 0, errors.Join(
			put(checkpoints, keyOf(r.Position), checkpoint), putState(tx, state),
			put(member, recoveredFromKey, ids), d.putFormat(member, recoveredVersion),
		)
	})
	if err == nil {
		d.recoveredFrom = recoveredFrom
	}
	return err
}
