package kv

import (
	"bytes"
	"fmt"
	"io"
)

// BackupWriter writes a backup: a record with the revision, and one for each object.
type BackupWriter struct{ file *fileWriter }

func NewBackupWriter(w io.Writer, revision uint64) BackupWriter {
	f := newFileWriter(w, backupMagic)
	f.added(appendNumbers(f.block, revision))
	return BackupWriter{f}
}

// Add writes an object's key, value and TTL.
func (b BackupWriter) Add(op Op) error {
	b.file.added(appendText(appendText(appendNumbers(b.file.block, uint64(op.TTL)), op.Key), op.Value))
	return b.file.err
}

// Close ends the backup. One that lacks its end is refused.
func (b BackupWriter) Close() error { return b.file.close() }

// ReadBackup gives each object to add, which may keep it. Only a nil error shows that they are all there.
func ReadBackup(r io.Reader, add func(Op) error) (revision uint64, err error) {
	started := false
	err = readFile(r, backupMagic, func(d *decoder) error {
		if !started {
			started, revision = true, d.upTo(MaxRevision)
			return nil
		}
		op := Op{TTL: d.ttl(), Key: string(d.bytes(MaxKey)), Value: bytes.Clone(d.bytes(MaxValue))}
		if d.failed {
			return nil // which readFile reports
		}
		return add(op)
	})
	if err == nil && !started {
		err = fmt.Errorf("%w: it has no revision", ErrDamaged)
	}
	return revision, err
}
