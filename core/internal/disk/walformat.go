package disk

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io"

	"github.com/rmp/rmp/core/internal/engine"
)

// The write-ahead log has two halves, each a page that names the file, and then the same entries. With only one, damage
// to the last entries would pass for a torn write. Each entry begins on a page of its own, so that a torn write cannot harm
// an earlier one.

const (
	walMagic   = "rmpwal"
	walVersion = 1
	// walHeaderSize is that of an entry's round, checksum, number and length.
	walHeaderSize = 8 + sumSize + 4 + 4
	// walBatchSize is that of a batch without its records, and walRecordSize that of a record without its bytes.
	walBatchSize  = 8*8 + 8
	walRecordSize = 8 + 4
)

func walHeader(id uint64) []byte { return be.AppendUint64(append([]byte(walMagic), walVersion), id) }

func blankWAL(id uint64, size int) []byte {
	file := make([]byte, size)
	copy(file, walHeader(id))
	copy(file[size/2:], walHeader(id))
	return file
}

func wholePages(size int) int { return (size + pageSize - 1) / pageSize * pageSize }

func bodySize(b *engine.Batch) int {
	return walBatchSize + len(b.Records)*walRecordSize + recordBytes(b)
}

func entrySize(b *engine.Batch) int { return wholePages(walHeaderSize + bodySize(b)) }

// encodeEntry overwrites buffer.
func encodeEntry(buffer []byte, round uint64, number int, b *engine.Batch) []byte {
	entry := be.AppendUint32(be.AppendUint64(buffer[:0], round), 0)
	entry = be.AppendUint32(be.AppendUint32(entry, uint32(number)), uint32(bodySize(b)))
	entry = be.AppendUint64(appendState(entry, b.State), b.After)
	for _, r := range b.Records {
		entry = append(be.AppendUint32(be.AppendUint64(entry, r.Last), uint32(len(r.Bytes))), r.Bytes...)
	}
	be.PutUint32(entry[8:], crc32.Checksum(entry[8+sumSize:], castagnoli))
	return append(entry, make([]byte, wholePages(len(entry))-len(entry))...)
}

// decodeWAL returns the batches of one round. They share the file's bytes.
func decodeWAL(file []byte, id, round uint64) (batches []*engine.Batch, err error) {
	first, second := file[:len(file)/2], file[len(file)/2:]
	// Any one stretch of damage that reaches both copies of an entry also covers the second header.
	if len(file)%(2*pageSize) != 0 || !bytes.HasPrefix(first, walHeader(id)) || !bytes.HasPrefix(second, walHeader(id)) {
		return nil, damaged("%s is not this directory's write-ahead log", walName)
	}
	at := pageSize
	for at < len(first) {
		body := entryBody(first[at:], round, len(batches))
		if body == nil {
			body = entryBody(second[at:], round, len(batches))
		}
		if body == nil {
			break
		}
		b, err := decodeBatch(body)
		if err != nil {
			return nil, damaged("%s: entry %d: %v", walName, len(batches), err)
		}
		batches, at = append(batches, b), at+entrySize(b)
	}
	for at += pageSize; at < len(first); at += pageSize {
		if be.Uint64(first[at:]) == round || be.Uint64(second[at:]) == round {
			return nil, damaged("%s lacks entry %d, and has a later one", walName, len(batches))
		}
	}
	return batches, nil
}

// entryBody is nil unless some pages begin with this entry, whole.
func entryBody(pages []byte, round uint64, number int) []byte {
	checked := pages[8+sumSize:]
	length := uint64(be.Uint32(checked[4:]))
	if be.Uint64(pages) != round || be.Uint32(checked) != uint32(number) || length > uint64(len(pages)-walHeaderSize) {
		return nil
	}
	if checked = checked[:8+length]; be.Uint32(pages[8:]) != crc32.Checksum(checked, castagnoli) {
		return nil
	}
	return checked[8:]
}

func decodeBatch(body []byte) (*engine.Batch, error) {
	var head struct {
		State storedState
		After uint64
	}
	n, err := binary.Decode(body, be, &head)
	if err != nil {
		return nil, err
	}
	b := &engine.Batch{State: head.State.stored(), After: head.After}
	for rest := body[n:]; len(rest) > 0; {
		if len(rest) < walRecordSize || uint64(be.Uint32(rest[8:])) > uint64(len(rest)-walRecordSize) {
			return nil, io.ErrUnexpectedEOF
		}
		record := engine.StoredRecord{Last: be.Uint64(rest), Bytes: rest[walRecordSize:][:be.Uint32(rest[8:])]}
		b.Records, rest = append(b.Records, record), rest[walRecordSize+len(record.Bytes):]
	}
	return b, nil
}
