package streams

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

// A large file that was just written is checked in halves. Each edit here keeps the file's size and modification time.
func TestALargeFileIsNeverAMixOfOldAndNew(t *testing.T) {
	const size, start = minHalved + 1001, 100
	const middle = start + (size-start+1)/2
	content := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	for _, c := range []struct {
		name  string
		after int64   // how far the sender has read
		edits []int64 // one before that place and one after it make a mix
		want  error
	}{
		{"untouched", middle, nil, nil},
		{"within the front", 5000, []int64{start, middle - 1}, errChanged},
		{"the front and the back's unread end", 5000, []int64{start, size - 1}, errChanged},
		{"across the middle", middle, []int64{middle - 1, middle}, errChanged},
		{"the front's checked start and the back", size - 1, []int64{start, size - 1}, errChanged},
		{"within the back", middle + 5000, []int64{middle, size - 1}, errChanged},
	} {
		t.Run(c.name, func(t *testing.T) {
			must := func(_ any, err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			path := filepath.Join(t.TempDir(), "file")
			must(nil, os.WriteFile(path, content, 0o600))
			file, err := os.OpenFile(path, os.O_RDWR, 0)
			must(nil, err)
			defer file.Close()
			source := guardSource(t.Context(), Object{Size: size - start}, file).(*sourceFile)
			must(io.CopyN(io.Discard, source, 3000)) // as for a digest
			must(source.Seek(start, io.SeekStart))

			var got bytes.Buffer
			must(io.CopyN(&got, source, c.after-start))
			for _, at := range c.edits {
				must(file.WriteAt([]byte{^content[at]}, at))
			}
			must(nil, os.Chtimes(path, source.before.ModTime(), source.before.ModTime()))
			if _, err := io.Copy(&got, source); !errors.Is(err, c.want) || err == nil && !bytes.Equal(got.Bytes(), content[start:]) {
				t.Errorf("got %d bytes and %v, want %v", got.Len(), err, c.want)
			}
			if source.halves == nil {
				t.Error("it was read again only at its end")
			}
		})
	}
}
