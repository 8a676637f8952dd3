package machine

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestGivingWayPausesAfterASlowYield(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		yields, takes := 0, time.Duration(0)
		g := giveWay{yield: func() { yields++; time.Sleep(takes) }}
		for i, step := range []struct {
			after, takes time.Duration
			size, want   int
		}{
			{size: longChunk - 1, want: 0},
			{size: longChunk, want: 1},
			{size: longChunk, takes: 2 * slowYield, want: 2},
			{size: longChunk, after: slowYieldBackoff * slowYield, want: 2},
			{size: longChunk, after: slowYieldBackoff * slowYield, takes: time.Hour, want: 3},
			{size: longChunk, after: maxYieldPause, want: 4},
		} {
			time.Sleep(step.after)
			takes = step.takes
			if g.before(make([]byte, step.size)); yields != step.want {
				t.Fatalf("step %d: %d yields, want %d", i, yields, step.want)
			}
		}
	})
}
