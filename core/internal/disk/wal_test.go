package disk

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/core/internal/wire"
)

const (
	goldenRunning = "testdata/dir-v3"
	smallWAL      = 16 * pageSize
	sectorSize    = 512
)

var updateDir = flag.Bool("update-dir", false, "write "+goldenRunning+" afresh")

func openSmall(t *testing.T, path string) *Dir {
	t.Helper()
	d, err := Open(path, "g")
	must(t, err)
	t.Cleanup(func() { d.Close() })
	d.wal.size = smallWAL
	return d
}

// afterCrash copies the files of a directory, as a process that is killed leaves them.
func afterCrash(t *testing.T, path string) string {
	t.Helper()
	crashed := t.TempDir()
	for _, name := range []string{logName, walName} {
		if file, err := os.ReadFile(filepath.Join(path, name)); !errors.Is(err, fs.ErrNotExist) {
			must(t, errors.Join(err, os.WriteFile(filepath.Join(crashed, name), file, 0o600)))
		}
	}
	return crashed
}

// contents is all that bbolt has.
func contents(t *testing.T, d *Dir) string {
	t.Helper()
	var all strings.Builder
	fmt.Fprintln(&all, d.Size(), "bytes")
	must(t, d.view(func(tx *bolt.Tx) error {
		return tx.ForEach(func(name []byte, b *bolt.Bucket) error {
			return b.ForEach(func(key, value []byte) error {
				_, err := fmt.Fprintf(&all, "%s %x: %d bytes, %x\n", name, key, len(value), crc32.ChecksumIEEE(value))
				return err
			})
		})
	}))
	return all.String()
}

// reopen opens a copy of a directory whose write-ahead log has been edited.
func reopen(t *testing.T, path string, edit func(wal []byte) []byte) (string, error) {
	t.Helper()
	path = afterCrash(t, path)
	if edit != nil {
		file, err := os.ReadFile(filepath.Join(path, walName))
		must(t, errors.Join(err, os.WriteFile(filepath.Join(path, walName), edit(file), 0o600)))
	}
	d, err := Open(path, "g")
	if err != nil {
		return "", err
	}
	defer d.Close()
	return contents(t, d), nil
}

// writeDirectly stores batches with no write-ahead log, as version 1 does.
func writeDirectly(t *testing.T, d *Dir, batches ...*engine.Batch) string {
	t.Helper()
	for _, b := range batches {
		d.size.Add(int64(recordBytes(b)))
		must(t, d.update(func(tx *bolt.Tx) (int, error) { return apply(tx, b) }))
	}
	return contents(t, d)
}

func randomBatch(random *rand.Rand, last *engine.Batch) *engine.Batch {
	end := last.After + uint64(len(last.Records))
	b := &engine.Batch{State: last.State, After: end}
	b.State.Promised = wire.Epoch{Counter: random.Uint64(), Site: random.Uint64()}
	switch random.IntN(12) {
	case 0:
		b.After, b.State.Commit = end+10, end+10
		reset(b)
	case 1, 2:
		b.After = b.State.Commit + random.Uint64N(end-b.State.Commit+1)
	}
	for i := range random.Uint64N(4) {
		record := bytes.Repeat([]byte{byte(random.Uint32())}, 1+random.IntN(1<<(2+random.IntN(14))))
		b.Records = append(b.Records, engine.StoredRecord{Last: b.After + 1 + i, Bytes: record})
	}
	b.State.Commit += random.Uint64N(b.After - b.State.Commit + 1)
	return b
}

func TestACrashKeepsEveryWrite(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	d, direct := openSmall(t, t.TempDir()), openSmall(t, t.TempDir())
	b, unfolded := reset(batch(0, 0, 1)), 0
	for i := range 80 {
		var synced []byte
		d.wal.sync = func(file *os.File) (err error) { synced, err = os.ReadFile(file.Name()); return err }
		must(t, d.Write(b))
		want := writeDirectly(t, direct, b)
		if got, err := reopen(t, d.path, func(wal []byte) []byte {
			if len(d.wal.batches) > 0 {
				return synced
			}
			return wal
		}); got != want {
			t.Fatalf("after write %d, a crash leaves (%v)\n%s\nwant\n%s", i, err, got, want)
		}
		if replaced := d.Size() - direct.Size(); replaced < 0 || replaced > 0 && len(d.wal.batches) == 0 {
			t.Fatalf("after write %d, Size = %d, want %d", i, d.Size(), direct.Size())
		}
		unfolded += min(len(d.wal.batches), 1)
		switch b = randomBatch(random, b); random.IntN(15) {
		case 0:
			must(t, d.foldThrough(math.MaxUint64))
		case 1:
			d = openSmall(t, afterCrash(t, d.path))
		}
	}
	if unfolded < 40 {
		t.Errorf("only %d crashes found anything in the write-ahead log", unfolded)
	}
}

func TestATornWriteIsWholeOrAbsent(t *testing.T) {
	d, direct := openSmall(t, t.TempDir()), openSmall(t, t.TempDir())
	batches := []*engine.Batch{reset(batch(0, 0, 1))}
	for last := range uint64(10) { // so the torn write falls on entries of an earlier round
		batches = append(batches, batch(last, last+1, last+2))
	}
	for _, b := range batches {
		must(t, d.Write(b))
	}
	before, err := os.ReadFile(d.file(walName))
	must(t, err)
	torn := batch(10, 10, 11)
	torn.Records[0].Bytes = bytes.Repeat([]byte("torn"), 1200)
	must(t, d.Write(torn))

	outcomes := map[string]int{writeDirectly(t, direct, batches...): 0}
	outcomes[writeDirectly(t, direct, torn)] = 0
	random := rand.New(rand.NewPCG(2, 2))
	for range 30 {
		got, err := reopen(t, d.path, func(wal []byte) []byte {
			for at := 0; at < len(wal); at += sectorSize {
				if random.IntN(8) == 0 {
					copy(wal[at:][:sectorSize], before[at:])
				}
			}
			return wal
		})
		if _, known := outcomes[got]; !known {
			t.Fatalf("a torn write left (%v)\n%s", err, got)
		}
		outcomes[got]++
	}
	for outcome, count := range outcomes {
		if count == 0 {
			t.Errorf("no torn write left\n%s", outcome)
		}
	}
}

func goldenBatches() []*engine.Batch {
	last := batch(4, 4, 7)
	last.State = engine.Stored{
		Group: 1, Voter: 2, Founders: 3, Commit: 4,
		Promised: wire.Epoch{Counter: 5, Site: 6}, LogEpoch: wire.Epoch{Counter: 7, Site: 8},
	}
	return []*engine.Batch{reset(batch(0, 0, 1)), batch(1, 1, 2, 3), batch(2, 2, 4, 5), last}
}

func TestDirectoryOfVersion3IsRead(t *testing.T) {
	if *updateDir {
		d := openSmall(t, t.TempDir())
		for _, b := range goldenBatches() {
			must(t, d.Write(b))
		}
		must(t, os.CopyFS(goldenRunning, os.DirFS(afterCrash(t, d.path))))
	}
	want := writeDirectly(t, openSmall(t, t.TempDir()), goldenBatches()...)
	if got, err := reopen(t, goldenRunning, nil); got != want {
		t.Errorf("it holds (%v)\n%s\nwant\n%s", err, got, want)
	}
}

func TestDamageToTheWALIsRefusedOrHarmless(t *testing.T) {
	want := writeDirectly(t, openSmall(t, t.TempDir()), goldenBatches()...)
	const pages, second = smallWAL / pageSize, smallWAL / 2
	for page := 1; page <= 4; page++ {
		for i, at := range []int{0, 8, 15, 16, 19, 30} {
			at += page*pageSize + (page+i)%2*second
			if got, err := reopen(t, goldenRunning, func(wal []byte) []byte { wal[at] ^= 1; return wal }); got != want {
				t.Errorf("damage at byte %d left (%v)\n%s", at, err, got)
			}
		}
	}
	for _, from := range []int{0, 1, 3, pages / 2, pages/2 + 1} {
		for _, to := range []int{pages / 2, pages/2 + 4, pages} {
			got, err := reopen(t, goldenRunning, func(wal []byte) []byte { clear(wal[min(from, to)*pageSize : to*pageSize]); return wal })
			if got != want && !errors.Is(err, ErrDamaged) {
				t.Errorf("zeros from page %d to %d left (%v)\n%s", from, to, err, got)
			}
		}
	}
	damageBoth := func(pages ...int) func([]byte) []byte {
		return func(wal []byte) []byte {
			for _, page := range pages {
				wal[page*pageSize+30]++
				wal[second+page*pageSize+30]++
			}
			return wal
		}
	}
	for name, edit := range map[string]func([]byte) []byte{
		"empty":                   func([]byte) []byte { return nil },
		"short":                   func(wal []byte) []byte { return wal[:3*pageSize] },
		"another directory's":     func([]byte) []byte { return blankWAL(1, smallWAL) },
		"without its first entry": damageBoth(1),
		"without its last two":    damageBoth(2, 3),
		"of another version":      func(wal []byte) []byte { wal[len(walMagic)]++; return wal },
	} {
		if _, err := reopen(t, goldenRunning, edit); !errors.Is(err, ErrDamaged) {
			t.Errorf("Open of a write-ahead log that is %s = %v", name, err)
		}
	}
	for _, name := range []string{walName, logName} {
		path := afterCrash(t, goldenRunning)
		must(t, os.Remove(filepath.Join(path, name)))
		if _, err := Open(path, "g"); !errors.Is(err, ErrDamaged) {
			t.Errorf("Open without %s = %v", name, err)
		}
	}
}

func TestClosingLeavesAnEarlierVersion(t *testing.T) {
	for _, want := range []byte{version, recoveredVersion} {
		d := openSmall(t, t.TempDir())
		must(t, d.Write(reset(batch(5, 5))))
		if want == recoveredVersion {
			state, end, err := d.End()
			must(t, errors.Join(err, d.Write(batch(5, 5)), d.Refound(state, end, engine.Refounding{Group: 2, Voter: 1, Boot: 1, Position: 100, View: 50, Epoch: 9})))
		}
		must(t, errors.Join(d.Write(batch(100, 100, 101)), d.Write(batch(100, 101, 102))))
		crashed := openSmall(t, afterCrash(t, d.path))
		if !slices.Equal(crashed.recoveredFrom, d.recoveredFrom) {
			t.Errorf("after a crash it was recovered from %v, not %v", crashed.recoveredFrom, d.recoveredFrom)
		}
		for _, closed := range []*Dir{d, crashed} {
			closed.Close()
			db, err := bolt.Open(closed.file(logName), 0o600, nil)
			must(t, err)
			must(t, errors.Join(db.View(func(tx *bolt.Tx) error {
				got := tx.Bucket(memberBucket).Get(formatKey)[sumSize]
				if got != want || tx.Bucket(recordBucket).Get(keyOf(102)) == nil {
					return fmt.Errorf("it has version %d, want %d with the last record", got, want)
				}
				return nil
			}), db.Close()))
			if _, err := os.Stat(closed.file(walName)); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("%s is still there: %v", walName, err)
			}
		}
	}
}

func TestNothingIsWrittenAfterAReaderFailsToFold(t *testing.T) {
	d := openSmall(t, t.TempDir())
	for _, b := range goldenBatches() {
		must(t, d.Write(b))
	}
	must(t, d.db.Close())
	if _, err := d.Replay(0, 4, func(*engine.Event) bool { return true }); err == nil {
		t.Error("Replay succeeded")
	}
	if err := d.Write(batch(7, 7, 8)); err == nil {
		t.Error("Write succeeded")
	}
	want := writeDirectly(t, openSmall(t, t.TempDir()), goldenBatches()...)
	if got, err := reopen(t, d.path, nil); got != want {
		t.Errorf("it holds (%v)\n%s\nwant\n%s", err, got, want)
	}
}

func TestAFailedCloseLosesNothing(t *testing.T) {
	d := openSmall(t, t.TempDir())
	for _, b := range goldenBatches() {
		must(t, d.Write(b))
	}
	must(t, d.db.Close())
	if err := d.Close(); err == nil {
		t.Error("Close succeeded")
	}
	want := writeDirectly(t, openSmall(t, t.TempDir()), goldenBatches()...)
	if got := contents(t, openSmall(t, d.path)); got != want {
		t.Errorf("it holds\n%s\nwant\n%s", got, want)
	}
}

func TestWhatIsSetAsideHasTheLatestWrites(t *testing.T) {
	d := openSmall(t, t.TempDir())
	for _, b := range goldenBatches() {
		must(t, d.Write(b))
	}
	aside, err := d.SetAside(1)
	must(t, err)
	want := writeDirectly(t, openSmall(t, t.TempDir()), goldenBatches()...)
	if got := contents(t, openSmall(t, aside)); got != want {
		t.Errorf("it holds\n%s\nwant\n%s", got, want)
	}
}

func FuzzWAL(f *testing.F) {
	for _, b := range goldenBatches() {
		entry := encodeEntry(nil, 1, 0, b)[:walHeaderSize+bodySize(b)]
		f.Add(entry)
		f.Add(entry[walHeaderSize:])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file := blankWAL(1, smallWAL)
		copy(file[pageSize:], data)
		if _, err := decodeWAL(file, 1, 1); err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
		if b, err := decodeBatch(data); err == nil && !bytes.Equal(encodeEntry(nil, 1, 0, b)[walHeaderSize:][:bodySize(b)], data) {
			t.Fatalf("%x is read as %+v", data, b)
		}
	})
}
