package replicated

import (
	"testing"
	"time"
)

func TestRestoreLeapsWhateverTheClockSays(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for _, backedUp := range []uint64{0, 5000, uint64(now.Add(-24 * time.Hour).UnixMicro())} {
		for _, clock := range []time.Time{{}, time.Unix(60, 0), now.AddDate(-10, 0, 0), now.Add(-time.Hour), now} {
			if floor := restoreFloor(backedUp, clock); floor < backedUp+1e10 {
				t.Errorf("a backup at revision %d, restored at %v, goes on from %d", backedUp, clock, floor)
			}
		}
	}
}
