package machine

import "time"

const (
	// longChunk is the size from which applying a chunk takes longer than a switch between threads.
	longChunk = 2 << 10
	// A yield that takes slowYield went to a busy process. Yields then stop for slowYieldBackoff times as long, up to
	// maxYieldPause, which bounds what they cost.
	slowYield        = time.Millisecond
	slowYieldBackoff = 20
	maxYieldPause    = 10 * time.Second
)

// giveWay lets a thread that waits for this core go first, before a replica applies what another has proposed. Nobody
// waits for that work. Where members share cores, the one waiting is the proposer, which this member's report has woken.
type giveWay struct {
	yield   func()
	resumes time.Time
}

func (g *giveWay) before(chunk []byte) {
	if len(chunk) < longChunk {
		return
	}
	began := time.Now()
	if began.Before(g.resumes) {
		return
	}
	g.yield()
	if took := time.Since(began); took > slowYield {
		g.resumes = began.Add(took + min(took*slowYieldBackoff, maxYieldPause))
	}
}
