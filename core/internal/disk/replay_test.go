package disk

import (
	"bytes"
	"math"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/core/internal/wire"
)

const (
	kept      = 'k'
	takenBack = 't'
)

// packets is a batch of ACKs that order one packet each, so that each takes two positions.
func packets(commit, after uint64, count int, fill byte, size int) *engine.Batch {
	b := batch(commit, after)
	for first := after + 1; len(b.Records) < count; first += 2 {
		ack := wire.Packet{Type: wire.TypeACK, ACK: wire.ACK{Timestamp: uint32(first), Packets: []wire.PacketID{{Seq: 1, Boot: 1}}}}
		encoded := ack.Append(nil)
		record := append(be.AppendUint32(be.AppendUint64(nil, first), uint32(len(encoded))), encoded...)
		record = be.AppendUint32(be.AppendUint16(append(record, 0, 0, 0), 1400), uint32(size))
		b.Records = append(b.Records, engine.StoredRecord{Last: first + 1, Bytes: append(record, bytes.Repeat([]byte{fill}, size)...)})
	}
	return b
}

func wantKept(t *testing.T, d *Dir, after, through uint64) {
	t.Helper()
	var count uint64
	reached, err := d.Replay(after, through, func(ev *engine.Event) bool {
		if ev.Payload[0] == kept {
			count++
		}
		return true
	})
	if reached != through || count != (through-after)/2 {
		t.Errorf("from %d to %d, Replay reached %d with %d of the packets that were kept (%v)", after, through, reached, count, err)
	}
}

func TestReplaySeesWhatReplacedAFoldedRecord(t *testing.T) {
	d := openSmall(t, t.TempDir())
	must(t, d.Write(reset(packets(0, 0, 0, 0, 0))))
	for at := uint64(0); at < 20; at += 2 {
		must(t, d.Write(packets(at, at, 3, takenBack, 10)))
		must(t, d.foldThrough(math.MaxUint64))
		must(t, d.Write(packets(at+2, at, 1, kept, 10)))
		wantKept(t, d, 0, at+2)
	}
}

func TestTrimLeavesItsSpareAfterRecordsAreReplaced(t *testing.T) {
	d := openSmall(t, t.TempDir())
	must(t, d.Write(reset(packets(60, 0, 40, kept, 1000))))
	must(t, d.Write(packets(62, 60, 1, kept, 10)))
	must(t, d.Trim(62, 20_000))
	must(t, d.foldThrough(math.MaxUint64))
	if size := d.Size(); size < 20_000 || size > 22_000 {
		t.Errorf("Trim left %d bytes, want just over 20000", size)
	}
}

func TestReplayAndTrimBesideWrites(t *testing.T) {
	d := openSmall(t, t.TempDir())
	must(t, d.Write(reset(packets(1600, 0, 800, kept, readSize/250))))
	var others sync.WaitGroup
	var trimmed atomic.Bool
	others.Go(func() {
		defer trimmed.Store(true)
		for limit := uint64(700); limit <= 1400; limit += 700 {
			if err := d.Trim(limit, 0); err != nil {
				t.Error(err)
			}
		}
	})
	others.Go(func() {
		for !trimmed.Load() {
			wantKept(t, d, 1500, 1600)
		}
	})
	for at := uint64(1600); at < 1640; at += 2 {
		must(t, d.Write(packets(at, at, 3, takenBack, 10)))
		must(t, d.Write(packets(at+2, at, 1, kept, 10)))
		others.Go(func() { wantKept(t, d, 1500, at+2) })
	}
	others.Wait()
}

func TestReplayOfFoldedRecordsDoesNotWaitForAWrite(t *testing.T) {
	d := openSmall(t, t.TempDir())
	must(t, d.Write(reset(packets(10, 0, 5, kept, 10))))
	d.wal.Lock()
	defer d.wal.Unlock()
	wantKept(t, d, 0, 10)
}
