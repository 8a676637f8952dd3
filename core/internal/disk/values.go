package disk

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	bolt "go.etcd.io/bbolt"

	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/core/internal/wire"
)

const sumSize = 4

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	memberBucket, checkpointBucket, recordBucket = []byte("member"), []byte("checkpoints"), []byte("records")
	formatKey, stateKey                          = []byte("format"), []byte("state")
	recoveredFromKey, walKey                     = []byte("forebears"), []byte("wal")
)

func checksum(key, body []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, body)
}

// put stores a body after a checksum that also covers its key.
func put(b *bolt.Bucket, key, body []byte) error {
	value := be.AppendUint32(make([]byte, 0, sumSize+len(body)), checksum(key, body))
	return b.Put(key, append(value, body...))
}

// verified returns the body of a value, which lasts as long as the transaction.
func verified(key, value []byte) ([]byte, error) {
	if len(value) < sumSize || be.Uint32(value) != checksum(key, value[sumSize:]) {
		return nil, damaged("%s: the value of key %x fails its checksum", logName, key)
	}
	return value[sumSize:], nil
}

func keyOf(position uint64) []byte { return be.AppendUint64(nil, position) }

// storedState is engine.Stored as it lies on disk.
type storedState struct {
	Group, Voter, Founders uint64
	Promised, LogEpoch     [2]uint64
	Commit                 uint64
}

func (s storedState) stored() engine.Stored {
	return engine.Stored{
		Group: s.Group, Voter: s.Voter, Founders: int(s.Founders), Commit: s.Commit,
		Promised: wire.Epoch{Counter: s.Promised[0], Site: s.Promised[1]},
		LogEpoch: wire.Epoch{Counter: s.LogEpoch[0], Site: s.LogEpoch[1]},
	}
}

func appendState(to []byte, s engine.Stored) []byte {
	for _, n := range [...]uint64{
		s.Group, s.Voter, uint64(s.Founders), s.Promised.Counter, s.Promised.Site, s.LogEpoch.Counter, s.LogEpoch.Site, s.Commit,
	} {
		to = be.AppendUint64(to, n)
	}
	return to
}

func putState(tx *bolt.Tx, s engine.Stored) error {
	return put(tx.Bucket(memberBucket), stateKey, appendState(nil, s))
}

func getState(tx *bolt.Tx) (engine.Stored, error) {
	var s storedState
	body, err := verified(stateKey, tx.Bucket(memberBucket).Get(stateKey))
	if err == nil {
		_, err = binary.Decode(body, be, &s)
	}
	return s.stored(), err
}

func (d *Dir) putFormat(member *bolt.Bucket, version byte) error {
	return put(member, formatKey, append([]byte{version}, d.group...))
}

// format lays out a new log.
func (d *Dir) format(tx *bolt.Tx) error {
	for _, name := range [][]byte{memberBucket, checkpointBucket, recordBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	if err := d.putFormat(tx.Bucket(memberBucket), version); err != nil {
		return err
	}
	return putState(tx, engine.Stored{})
}

// checkLog checks whose log this is and every value in it, and measures it.
func (d *Dir) checkLog(tx *bolt.Tx) error {
	member := tx.Bucket(memberBucket)
	if member == nil {
		return damaged("%s is not a log", logName)
	}
	format, err := verified(formatKey, member.Get(formatKey))
	switch {
	case err != nil:
		return err
	case format[0] < version || format[0] > runningVersion:
		return wrongVersion(logName, format[0], runningVersion)
	case string(format[1:]) != d.group:
		return fmt.Errorf("%w, %q", ErrForeign, format[1:])
	case format[0] == recoveredVersion || member.Get(recoveredFromKey) != nil:
		ids, err := verified(recoveredFromKey, member.Get(recoveredFromKey))
		if err != nil {
			return err
		}
		for ; len(ids) >= 8; ids = ids[8:] {
			d.recoveredFrom = append(d.recoveredFrom, be.Uint64(ids))
		}
	}
	if format[0] == runningVersion {
		if err := d.readWAL(member.Get(walKey)); err != nil {
			return err
		}
	}
	return tx.ForEach(func(name []byte, b *bolt.Bucket) error {
		return b.ForEach(func(key, value []byte) error {
			body, err := verified(key, value)
			if string(name) == string(recordBucket) {
				d.size.Add(int64(len(body)))
			}
			return err
		})
	})
}

func wrongVersion(file string, found, latest byte) error {
	return fmt.Errorf("%s has format version %d, and this program reads only up to version %d", file, found, latest)
}
