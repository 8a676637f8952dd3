// Package folder keeps files in one directory, under names that cannot be trusted. A file appears only when it is whole.
package folder

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"unicode"
)

const draftPrefix = ".rmp-part-"

// A Folder's methods are safe for concurrent use. No path, not even through a symbolic link, leads out of it.
type Folder struct{ root *os.Root }

// Open makes the directory if need be.
func Open(dir string) (*Folder, error) {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	f := &Folder{root}
	probe, err := f.Draft("")
	if err != nil {
		f.Close()
		return nil, fmt.Errorf("write in %s: %w", dir, err)
	}
	probe.Discard()
	return f, nil
}

func (f *Folder) Close() { _ = f.root.Close() }

// localPath turns a name, whose parts are separated by slashes, into a path within a directory.
func localPath(name string) (string, error) {
	path, err := filepath.Localize(name)
	switch {
	case err != nil || name == ".":
		return "", errors.New("it is not a path within the directory")
	case strings.ContainsFunc(name, func(r rune) bool { return unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) }):
		return "", errors.New("it has a control character")
	case strings.HasPrefix(strings.ToLower(name), draftPrefix):
		return "", errors.New("it is reserved for unfinished files")
	}
	return path, nil
}

// Check says why a file cannot have this name, or returns nil.
func (f *Folder) Check(name string) error {
	path, err := localPath(name)
	if err != nil {
		return err
	}
	switch info, err := f.root.Lstat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return withoutPath(err)
	case !info.Mode().IsRegular():
		return errors.New("something other than a file has that name")
	}
	return nil
}

// Read opens a file, and says how it was then.
func (f *Folder) Read(name string) (*os.File, fs.FileInfo, error) {
	if err := f.Check(name); err != nil {
		return nil, nil, err
	}
	file, err := f.root.Open(filepath.FromSlash(name))
	if err != nil {
		return nil, nil, withoutPath(err)
	}
	info, err := file.Stat()
	if err != nil {
		return nil, nil, errors.Join(withoutPath(err), file.Close())
	}
	return file, info, nil
}

// A Draft is a file under a hidden name of its own.
type Draft struct {
	*os.File
	folder     *Folder
	name, path string
}

// Key is all that an unfinished file tells of the name that it was to have.
func Key(name string) string {
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("%x", sum[:8])
}

// Draft starts a file. The caller must Discard it, even after Commit.
func (f *Folder) Draft(name string) (*Draft, error) {
	path := draftPrefix + Key(name) + "-" + rand.Text()[:12]
	file, err := f.root.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return nil, withoutPath(err)
	}
	return &Draft{File: file, folder: f, name: name, path: path}, nil
}

func (d *Draft) Write(p []byte) (int, error) {
	n, err := d.File.Write(p)
	return n, withoutPath(err)
}

// Sync must come before Commit.
func (d *Draft) Sync() error { return withoutPath(d.File.Sync()) }

// Commit gives the file its name, in place of any other, durably.
func (d *Draft) Commit() error {
	root := d.folder.root
	path, err := localPath(d.name)
	if err != nil {
		return err
	}
	if err := root.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return withoutPath(err)
	}
	if err := root.Rename(d.path, path); err != nil {
		return withoutPath(err)
	}
	for path != "." && runtime.GOOS != "windows" { // which cannot sync a directory
		path = filepath.Dir(path)
		dir, err := root.Open(path)
		if err == nil {
			err = cmp.Or(dir.Sync(), dir.Close())
		}
		if err != nil {
			return withoutPath(err)
		}
	}
	return nil
}

// Discard closes the file and, unless it was committed, removes it.
func (d *Draft) Discard() {
	if file := d.Detach(); file != nil {
		_ = file.Close()
	}
}

// Detach removes the draft from the directory, and hands over the open file. Its bytes last until that is closed, or
// the process ends.
func (d *Draft) Detach() (file *os.File) {
	_ = d.folder.root.Remove(d.path) // gone if it was committed
	file, d.File = d.File, nil
	return file
}

// Sweep detaches the drafts that a killed process left, and gives each to keep, which must close it.
func (f *Folder) Sweep(keep func(key string, file *os.File)) error {
	entries, err := fs.ReadDir(f.root.FS(), ".")
	for _, entry := range entries {
		rest, isDraft := strings.CutPrefix(entry.Name(), draftPrefix)
		if !isDraft || !entry.Type().IsRegular() {
			continue
		}
		if file, err := f.root.Open(entry.Name()); err == nil {
			key, _, _ := strings.Cut(rest, "-")
			keep(key, file)
		}
		_ = f.root.Remove(entry.Name()) // one that stays does no harm
	}
	return err
}

// withoutPath keeps local paths, and the names of drafts, out of what other members are told.
func withoutPath(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	if e, ok := errors.AsType[*os.LinkError](err); ok {
		return e.Err
	}
	return err
}
