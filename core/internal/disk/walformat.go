package disk

import (
	"encoding/binary"
	"hash/crc32"
	"io"
	"slices"

	"github.com/rmp/rmp/core/internal/engine"
)

// The write-ahead log is a page that names its format, and then entries. Each begins on a page of its own, so a torn
// write cannot harm an earlier one. Each is there twice, since damage to a lone last entry would pass for a torn write.

const (
	walMagic   = "rmpwal"
	walVersion = 1
	// walHeaderSize is that of an entry's round, checksum, number and length.
	walHeaderSize = 8 + sumSize + 4 + 4
	// walBatchSize is that of a batch without its records, and walRecordSize that of a record without its bytes.
	walBatchSize  = 8*8 + 8
	walRecordSize = 8 + 4
)

func blankWAL(size int) []byte {
	file := make([]byte, size)
	copy(file, append([]byte(walMagic), walVersion))
	return file
}

func wholePages(size int) int { return (size + pageSize - 1) / pageSize * pageSize }

func bodySize(b *engine.Batch) int {
	return walBatchSize + len(b.Records)*walRecordSize + recordBytes(b)
}

// entrySize counts both copies.
func entrySize(b *engine.Batch) int { return 2 * wholePages(walHeaderSize+bodySize(b)) }

// encodeEntry overwrites buffer with both copies of an entry.
func encodeEntry(buffer []byte, round uint64, number int, b *engine.Batch) []byte {
	entry := be.AppendUint32(be.AppendUint64(buffer[:0], round), 0)
	entry = be.AppendUint32(be.AppendUint32(entry, uint32(number)), uint32(bodySize(b)))
	entry = be.AppendUint64(appendState(entry, b.State), b.After)
	for _, r := range b.Records {
		entry = append(be.AppendUint32(be.AppendUint64(entry, r.Last), uint32(len(r.Bytes))), r.Bytes...)
	}
	be.PutUint32(entry[8:], crc32.Checksum(entry[8+sumSize:], castagnoli))
	entry = append(entry, make([]byte, wholePages(len(entry))-len(entry))...)
	return append(entry, entry...)
}

// decodeWAL returns the batches of one round. They share the file's bytes.
func decodeWAL(file []byte, round uint64) (batches []*engine.Batch, err error) {
	if len(file) < pageSize || len(file)%pageSize != 0 || !slices.Equal(file[:pageSize], blankWAL(pageSize)) {
		return nil, damaged("%s is not a write-ahead log", walName)
	}
	for rest := file[pageSize:]; len(rest) > 0; {
		number, body, whole := findEntry(rest, round)
		rest = rest[wholePages(walHeaderSize+len(body)):]
		if !whole || int64(number) == int64(len(batches))-1 {
			continue
		}
		if int64(number) != int64(len(batches)) {
			return nil, damaged("%s lacks entry %d", walName, len(batches))
		}
		b, err := decodeBatch(body)
		if err != nil {
			return nil, damaged("%s: entry %d: %v", walName, number, err)
		}
		batches = append(batches, b)
	}
	return batches, nil
}

// findEntry reports whether some pages begin with a whole entry of this round.
func findEntry(pages []byte, round uint64) (number uint32, body []byte, whole bool) {
	checked := pages[8+sumSize:]
	length := uint64(be.Uint32(checked[4:]))
	if be.Uint64(pages) != round || length > uint64(len(pages)-walHeaderSize) {
		return 0, nil, false
	}
	if checked = checked[:8+length]; be.Uint32(pages[8:]) != crc32.Checksum(checked, castagnoli) {
		return 0, nil, false
	}
	return be.Uint32(checked), checked[8:], true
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
