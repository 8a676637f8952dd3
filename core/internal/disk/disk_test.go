package disk

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/core/internal/wire"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func batch(commit, after uint64, lasts ...uint64) *engine.Batch {
	b := &engine.Batch{State: engine.Stored{Group: 1, Commit: commit}, After: after}
	for _, last := range lasts {
		b.Records = append(b.Records, engine.StoredRecord{Last: last, Bytes: []byte{byte(last)}})
	}
	return b
}

func reset(b *engine.Batch) *engine.Batch {
	b.Reset, b.Checkpoint = true, engine.HistoryFrom(&wire.List{Name: "g"}, b.After).Checkpoint()
	return b
}

func TestRunsOfTheLog(t *testing.T) {
	d, err := Open(t.TempDir(), "g")
	must(t, err)
	defer d.Close()
	want := func(after uint64, lasts ...uint64) {
		t.Helper()
		must(t, d.foldThrough(math.MaxUint64))
		var got []uint64
		for r, err := range d.run(after) {
			must(t, err)
			got = append(got, r.Last)
		}
		if !slices.Equal(got, lasts) {
			t.Errorf("after %d come %v, want %v", after, got, lasts)
		}
	}
	must(t, d.Write(reset(batch(1, 0, 1, 3, 5))))
	must(t, d.Write(batch(3, 3, 4, 6)))
	want(0, 1, 3, 4, 6)

	must(t, d.Write(reset(batch(20, 20, 21))))
	want(0, 1, 3) // what had committed, up to the hole
	want(20, 21)
	if start, err := d.Start(); start != 20 || d.Size() != 3 {
		t.Errorf("Start = %d, %v; Size = %d", start, err, d.Size())
	}

	must(t, d.Write(&engine.Batch{Reset: true}))
	if _, checkpoint, err := d.checkpoint(100); checkpoint != nil || d.Size() != 0 {
		t.Errorf("a blank log has the checkpoint %q (%v) and %d bytes", checkpoint, err, d.Size())
	}
}

func TestLaterVersionIsRefused(t *testing.T) {
	path := t.TempDir()
	d, err := Open(path, "g")
	must(t, err)
	must(t, d.db.Update(func(tx *bolt.Tx) error {
		return put(tx.Bucket(memberBucket), formatKey, []byte{runningVersion + 1, 'g'})
	}))
	d.Close()
	if _, err := Open(path, "g"); err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "version 4") {
		t.Errorf("Open = %v", err)
	}
}

func TestTheLockHoldsWhateverItsFileHas(t *testing.T) {
	path := filepath.Join(t.TempDir(), "not", "yet") + string(filepath.Separator)
	for _, leftByACrash := range [][]byte{nil, make([]byte, pageSize), []byte("short")} {
		d, err := Open(path, "g")
		must(t, err)
		for range 2 { // a refusal must not free it
			if _, err := Open(path, "g"); !errors.Is(err, ErrInUse) {
				t.Errorf("a second Open = %v", err)
			}
		}
		d.Close()
		must(t, os.WriteFile(path+lockName, leftByACrash, 0o600))
	}
	d, err := Open(path, "g")
	must(t, err)
	d.Close()
}

func TestLoadTellsAMissingSnapshotFromAFailedReader(t *testing.T) {
	d, err := Open(t.TempDir(), "g")
	must(t, err)
	defer d.Close()
	fail := func(io.Reader) error { return fs.ErrNotExist }
	must(t, d.Load("state", 1, fail))
	must(t, d.Save("state", 1, 1, func(io.Writer) error { return nil }))
	if err := d.Load("state", 1, fail); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("Load = %v", err)
	}
}

// FuzzPages changes one run of bytes in a good file, which keeps the inputs small.
func FuzzPages(f *testing.F) {
	good, err := os.ReadFile("../../testdata/dir-v1/" + logName)
	must(f, err)
	for page := range 8 {
		f.Add(uint16(page*pageSize+10), []byte{0xff, 0xff})
	}
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		file := slices.Clone(good)
		copy(file[int(at)%len(file):], patch)
		if err := checkFile(bytes.NewReader(file), int64(len(file))); err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
	})
}
