package disk

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/rmp/rmp/internal/blocks"
)

const (
	snapshotPrefix = "snapshot-"
	snapshotMagic  = "rmpsnap"
	// syncEvery keeps a large snapshot from leaving so much unwritten that the log's syncs wait behind it.
	syncEvery = 8 << 20
)

// snapshotHeader is framed by itself, so that a snapshot's position can be trusted without reading the rest.
type snapshotHeader struct {
	Magic           [len(snapshotMagic)]byte
	Version         byte
	Group, Position uint64
}

// snapshotFile escapes all that a file system might fold together or refuse.
func snapshotFile(name string) string {
	file := []byte(snapshotPrefix)
	for _, c := range []byte(name) {
		if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '_' {
			file = append(file, c)
		} else {
			file = fmt.Appendf(file, "%%%02x", c)
		}
	}
	return string(file)
}

// findSnapshots learns what each snapshot needs of the log, and clears away files that were never finished.
func (d *Dir) findSnapshots() error {
	entries, err := os.ReadDir(d.path)
	if err != nil {
		return err
	}
	d.holds = map[string]uint64{}
	for _, entry := range entries {
		switch name := entry.Name(); {
		case !strings.HasPrefix(name, snapshotPrefix) && name != logName+unfinished && name != walName+unfinished:
		case strings.HasSuffix(name, unfinished):
			if err := os.Remove(d.file(name)); err != nil {
				return err
			}
		default:
			d.holds[name] = 0 // a snapshot that cannot be read keeps the whole log; Load reports it
			_ = d.readSnapshot(name, func(h snapshotHeader, _ io.Reader) error {
				d.holds[name] = h.Position
				return nil
			})
		}
	}
	return nil
}

func (d *Dir) leastHold() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	least := uint64(math.MaxUint64)
	for _, position := range d.holds {
		least = min(least, position)
	}
	return least
}

// Hold keeps the whole log until a snapshot is saved under a name, unless there is one.
func (d *Dir) Hold(name string) error {
	d.mu.Lock()
	_, held := d.holds[snapshotFile(name)]
	if !held {
		d.holds[snapshotFile(name)] = 0
	}
	d.mu.Unlock()
	if held {
		return nil
	}
	return d.Save(name, 0, 0, func(io.Writer) error { return nil })
}

// Held reports whether there is a hold or a snapshot under a name.
func (d *Dir) Held(name string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, held := d.holds[snapshotFile(name)]
	return held
}

// Remove deletes a hold or a snapshot. The log is trimmed only once a power cut cannot bring the file back.
func (d *Dir) Remove(name string) error {
	name = snapshotFile(name)
	if err := os.Remove(d.file(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := syncDir(d.path); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.holds, name)
	return nil
}

// Save replaces a snapshot atomically. The log after its position is kept. A name has one Save at a time.
func (d *Dir) Save(name string, group, position uint64, write func(io.Writer) error) error {
	name = snapshotFile(name)
	file, err := os.OpenFile(d.file(name+unfinished), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	header := snapshotHeader{Magic: [len(snapshotMagic)]byte([]byte(snapshotMagic)), Version: version, Group: group, Position: position}
	err = blocks.Write(file, func(w io.Writer) error { return binary.Write(w, be, header) })
	if err == nil {
		err = blocks.Write(&syncingWriter{file: file}, write)
	}
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = d.publish(name)
	}
	if err != nil {
		_ = os.Remove(file.Name()) // or else the next Open does
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.holds[name] = position
	return nil
}

type syncingWriter struct {
	file     *os.File
	unsynced int
}

func (w *syncingWriter) Write(p []byte) (int, error) {
	n, err := w.file.Write(p)
	if w.unsynced += n; err == nil && w.unsynced >= syncEvery {
		w.unsynced, err = 0, w.file.Sync()
	}
	return n, err
}

// Load calls read with a snapshot, if there is one. Every byte that read gets has been checked.
func (d *Dir) Load(name string, group uint64, read func(io.Reader) error) error {
	name = snapshotFile(name)
	found := false // tells a missing snapshot from a missing-file error that read itself returns
	err := d.readSnapshot(name, func(h snapshotHeader, body io.Reader) error {
		found = true
		switch {
		case h.Group == 0: // only a hold
			return nil
		case h.Group == group || slices.Contains(d.recoveredFrom, h.Group):
			return blocks.Read(body, read)
		}
		return fmt.Errorf("%w of the same name", ErrForeign)
	})
	if err == nil || !found && errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return fmt.Errorf("%s: %w", name, err)
}

func (d *Dir) readSnapshot(name string, use func(snapshotHeader, io.Reader) error) error {
	file, err := os.Open(d.file(name))
	if err != nil {
		return err
	}
	defer file.Close()
	var h snapshotHeader
	body := bufio.NewReader(file)
	switch err := blocks.Read(body, func(r io.Reader) error { return binary.Read(r, be, &h) }); {
	case err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF):
		return err
	case string(h.Magic[:]) != snapshotMagic:
		return damaged("it is not a snapshot")
	case h.Version != version:
		return wrongVersion("it", h.Version, version)
	}
	return use(h, body)
}
