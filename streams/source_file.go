package streams

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"io"
	"io/fs"
	"os"
	"syscall"
	"time"
)

// recentChange is how long after one change to a file the next may leave its times as they are. Clocks tick coarsely,
// and a write through a memory mapping sets the times only once each time that the system flushes the page.
const recentChange = time.Minute

var errChanged error = changedError{}

type changedError struct{}

func (changedError) Error() string { return "the file changed while it was being sent" }
func (changedError) Unwrap() error { return ErrCorrupt }

// sourceFile reads a regular file, and fails with errChanged instead of giving a mix of old and new bytes.
type sourceFile struct {
	ctx      context.Context
	file     *os.File
	before   fs.FileInfo
	openedAt time.Time
	mayGrow  bool // no size was promised, so appending does no harm

	// sum covers the bytes from start to offset, unless halves does.
	sum           maphash.Hash
	halves        *halves
	start, offset int64
}

// guardSource wraps a regular file in a sourceFile, unless the receivers can check it against a digest that was
// known in advance.
func guardSource(ctx context.Context, obj Object, source io.Reader) io.Reader {
	file, isFile := source.(*os.File)
	if !isFile || !obj.Digest.IsZero() {
		return source
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return source
	}
	guarded := &sourceFile{ctx: ctx, file: file, before: info, openedAt: time.Now(), mayGrow: obj.Size == 0}
	if _, err := guarded.Seek(0, io.SeekCurrent); err != nil {
		return source
	}
	return guarded
}

// openUnchanged opens the file that listed describes, unless it has changed or something else has taken its path.
func openUnchanged(path string, listed fs.FileInfo) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a pipe in its place must not block
	if err != nil {
		return nil, err
	}
	if info, err := file.Stat(); err != nil || !sameContents(info, listed) {
		_ = file.Close()
		return nil, cmp.Or(err, errChanged)
	}
	return file, nil
}

// sameContents reports whether a and b describe one file that shows no sign of a write between them.
func sameContents(a, b fs.FileInfo) bool {
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

func (f *sourceFile) Read(p []byte) (int, error) {
	n, readErr := f.readAndSum(p)
	f.offset += int64(n)
	now, err := f.file.Stat()
	if err != nil {
		return 0, err
	}
	appended := f.mayGrow && now.Size() > f.before.Size()
	if !appended && !sameContents(now, f.before) {
		return 0, errChanged
	}
	if errors.Is(readErr, io.EOF) && f.mayHideChange() {
		return n, cmp.Or(f.readAgain(), io.EOF)
	}
	return n, readErr
}

func (f *sourceFile) readAndSum(p []byte) (int, error) {
	if f.offset == f.start && !f.mayGrow && f.before.Size()-f.start >= minHalved && f.changedRecently() {
		f.halves = newHalves(f.file, f.start, f.before.Size())
	}
	if f.halves == nil {
		n, err := f.file.Read(p)
		_, _ = f.sum.Write(p[:n])
		return n, err
	}
	n, err := f.file.Read(f.halves.limit(p))
	return n, cmp.Or(f.halves.follow(p[:n]), err)
}

func (f *sourceFile) changedRecently() bool {
	return changedSince(f.file, f.openedAt.Add(-recentChange))
}

// mayHideChange reports whether the file may have been written although its size and modification time stayed.
func (f *sourceFile) mayHideChange() bool {
	// Files such as those in /proc have a false size, and differ at each reading.
	generated := f.before.Size() == 0 || f.offset < f.before.Size()
	return !generated && f.changedRecently()
}

func (f *sourceFile) readAgain() error {
	if f.halves != nil {
		return f.halves.compare()
	}
	var again maphash.Hash
	again.SetSeed(f.sum.Seed())
	if _, err := io.Copy(&again, contextReader{f.ctx, io.NewSectionReader(f.file, f.start, f.offset-f.start)}); err != nil {
		return err
	}
	if again.Sum64() != f.sum.Sum64() {
		return errChanged
	}
	return nil
}

func (f *sourceFile) Seek(offset int64, whence int) (int64, error) {
	offset, err := f.file.Seek(offset, whence)
	if err == nil {
		f.start, f.offset, f.halves = offset, offset, nil
		f.sum.Reset()
	}
	return offset, err
}
