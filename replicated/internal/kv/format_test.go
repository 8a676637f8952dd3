package kv

import (
	"bytes"
	"errors"
	"flag"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var update = flag.Bool("update", false, "write the golden files; only ever for a new version of a format")

// golden returns what is on file, having checked that today's code writes the same.
func golden(t testing.TB, name string, written []byte) []byte {
	t.Helper()
	path := filepath.Join("testdata", name)
	if *update {
		equal(t, "write", os.WriteFile(path, written, 0o644), nil)
	}
	stored, err := os.ReadFile(path)
	equal(t, "read", err, nil)
	equal(t, name, written, stored)
	return stored
}

func sampleBatch() []byte {
	var b Batch
	for _, c := range []Command{
		{Kind: Grant, Lease: 5, TTL: time.Minute},
		txn(put("a", "1"), put("gone", "x"), Op{Key: "leased", Lease: 5}, Op{Key: "brief", TTL: time.Second}),
		{Kind: Txn, If: []Condition{{Key: "a", Revision: 1}, {Test: HasValue, Key: "a", Value: []byte("1")}}, Ops: []Op{{Action: Delete, Key: "gone"}}},
		{Kind: Stage, Lease: 5, Ops: []Op{put("staged", "2")}},
	} {
		b.Add(&c)
	}
	return b.Entry(Header{Session: 7, Seq: 1, Origin: 7})
}

func sampleSnapshot(t testing.TB) []byte {
	s := New()
	s.Apply(golden(t, "batch.v1", sampleBatch()))
	s.Apply(golden(t, "tick.v1", Tick(0, time.Second)))
	return golden(t, "snapshot.v1", snapshotOf(t, s))
}

var sampleObjects = []Op{put("a", "1"), {Key: "b", Value: []byte{0, 255}, TTL: time.Minute}}

func sampleBackup(t testing.TB) []byte {
	var file bytes.Buffer
	w := NewBackupWriter(&file, 300)
	for _, op := range sampleObjects {
		equal(t, "add", w.Add(op), nil)
	}
	equal(t, "close", w.Close(), nil)
	return golden(t, "backup.v1", file.Bytes())
}

func TestGoldenSnapshot(t *testing.T) {
	s, err := Load(bytes.NewReader(sampleSnapshot(t)))
	equal(t, "load", err, nil)
	f := &fixture{State: s, t: t, header: Header{Session: 7, Seq: 1, Origin: 7}}
	golden(t, "reply.v1", f.Apply(sampleBatch()))
	f.has("a=1", "brief=", "leased=")
	f.pass(time.Second)
	equal(t, "changes", f.changesAfter(1), []string{"2 delete gone", "3 expire brief"})
	f.do(OK, Command{Kind: Replace, Lease: 5})
	f.has("staged=2")
}

func TestGoldenBackup(t *testing.T) {
	var got []Op
	revision, err := ReadBackup(bytes.NewReader(sampleBackup(t)), func(op Op) error {
		got = append(got, op)
		return nil
	})
	equal(t, "error", err, nil)
	equal(t, "revision", revision, 300)
	equal(t, "objects", got, sampleObjects)
}

func readSnapshot(r io.Reader) error {
	_, err := Load(r)
	return err
}

func readBackup(r io.Reader) error {
	_, err := ReadBackup(r, func(Op) error { return nil })
	return err
}

func TestEveryDamageIsNoticed(t *testing.T) {
	snapshot, backup := sampleSnapshot(t), sampleBackup(t)
	for _, format := range []struct {
		file, other []byte
		read        func(io.Reader) error
	}{{snapshot, backup, readSnapshot}, {backup, snapshot, readBackup}} {
		damaged := [][]byte{format.other, append(bytes.Clone(format.file), 0)}
		for i := range format.file {
			flipped := bytes.Clone(format.file)
			flipped[i] ^= 1
			damaged = append(damaged, flipped, format.file[:i])
		}
		for _, file := range damaged {
			if err := format.read(bytes.NewReader(file)); !errors.Is(err, ErrDamaged) {
				t.Fatalf("%x: %v", file, err)
			}
		}
	}
}

func drawEntry(t *rapid.T, s *State, seq uint64) []byte {
	if rapid.IntRange(0, 3).Draw(t, "tick") == 0 {
		return Tick(s.Clock().Ticks, rapid.SampledFrom([]time.Duration{0, 1, 2}).Draw(t, "elapsed"))
	}
	small := rapid.Uint64Range(0, 2)
	ops := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Op {
		return Op{
			Action: rapid.SampledFrom([]Action{Put, Put, Put, Delete, DeletePrefix}).Draw(t, "action"),
			Key:    rapid.SampledFrom([]string{"a", "ab", "b", Hidden + "l"}).Draw(t, "key"), Value: []byte{byte(seq)},
			Lease: small.Draw(t, "lease"), TTL: time.Duration(small.Draw(t, "ttl")),
		}
	}), 0, 3)
	var b Batch
	b.Add(&Command{
		Kind:  rapid.SampledFrom([]Kind{Txn, Txn, Txn, Grant, Grant, Renew, Revoke, Stage, Install, Replace}).Draw(t, "kind"),
		Lease: small.Draw(t, "lease"), TTL: 3, Ops: ops.Draw(t, "ops"),
	})
	return b.Entry(Header{Session: small.Draw(t, "session") + 7, Origin: max(s.Origin(), 7), Seq: seq})
}

func TestReplicaFromSnapshotsStaysIdentical(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		steady, reloaded := New(), New()
		for seq := range uint64(40) {
			entry := drawEntry(rt, steady, seq)
			before, snap := snapshotOf(t, steady), steady.Snapshot()
			replies := [][]byte{steady.Apply(entry), reloaded.Apply(entry)}
			var late bytes.Buffer
			_ = snap.Write(&late)
			after := snapshotOf(t, reloaded)
			if !bytes.Equal(replies[0], replies[1]) || !bytes.Equal(late.Bytes(), before) ||
				!bytes.Equal(after, snapshotOf(t, steady)) || steady.Stats() != reloaded.Stats() {
				rt.Fatalf("they differ after entry %d", seq)
			}
			var err error
			if reloaded, err = Load(bytes.NewReader(after)); err != nil {
				rt.Fatal(err)
			}
		}
	})
}

func FuzzApply(f *testing.F) {
	f.Add(sampleBatch())
	f.Add(Tick(0, time.Second))
	f.Fuzz(func(t *testing.T, entry []byte) {
		s := New()
		s.Apply(sampleBatch())
		s.Apply(entry)
		equal(t, "load", readSnapshot(bytes.NewReader(snapshotOf(t, s))), nil)
		if reply, err := ParseReply(entry, 2); err == nil && len(reply.Results)%2 != 0 {
			t.Fatal("half a reply")
		}
	})
}

// FuzzFiles gives the records good checksums, so that they are parsed.
func FuzzFiles(f *testing.F) {
	for _, file := range [][]byte{sampleSnapshot(f), sampleBackup(f)} {
		f.Add(file[len(backupMagic)+1+lengthSize : len(file)-lengthSize-2*crc32.Size])
	}
	f.Fuzz(func(t *testing.T, records []byte) {
		for magic, read := range map[string]func(io.Reader) error{snapshotMagic: readSnapshot, backupMagic: readBackup} {
			var file bytes.Buffer
			w := newFileWriter(&file, magic)
			w.added(append(w.block, records...))
			equal(t, "close", w.close(), nil)
			if err := read(&file); err != nil && !errors.Is(err, ErrDamaged) {
				t.Fatal(err)
			}
		}
	})
}
