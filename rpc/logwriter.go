package rpc

import (
	"cmp"
	"errors"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/internal/barrier"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/rpc/internal/envelope"
)

// logWriter queues entries for the log, because publishing can block and their writers must not.
type logWriter struct {
	*node
	queue  []entry
	bytes  int
	filled wait.Signal

	held  []entry         // calls that a full server has asked to wait
	retry <-chan struct{} // when to try them again

	barriers barrier.Sequence
	rejected uint64 // entries that the bus would not take
}

type entry struct {
	envelope *envelope.Envelope
	// A call's envelope is made as it leaves, with the time that is left then.
	relay   *relay
	targets []uint64
	cost    int
}

func (lw *logWriter) full() bool { return lw.bytes > maxPending }

func (lw *logWriter) push(e entry) {
	e.cost += callOverhead
	lw.queue = append(lw.queue, e)
	lw.bytes += e.cost
	lw.filled.Raise()
}

func (lw *logWriter) publish(e *envelope.Envelope) { lw.push(entry{envelope: e}) }

func (lw *logWriter) publishCall(r *relay, targets []uint64) {
	if lw.tryCall(r, targets) {
		return
	}
	r.queued++
	lw.push(entry{relay: r, targets: targets, cost: len(r.body)})
}

// tryCall publishes a lone call on this goroutine. One of many goes to the queue, so that they share packets.
func (lw *logWriter) tryCall(r *relay, targets []uint64) bool {
	alone := lw.bytes == 0 && lw.router.relaying == len(r.body)+callOverhead
	return alone && lw.bus.TryPublish(backstage.Key{}, entryOf(r.attempt(targets), r.body))
}

// afterBarrier calls passed, with the mutex held, once this member has read all that is ordered by now.
func (lw *logWriter) afterBarrier(passed func()) {
	lw.barriers.After(passed)
	lw.repeatBarrier()
}

func (lw *logWriter) repeatBarrier() {
	if number, pending := lw.barriers.Latest(); pending {
		lw.publish(&envelope.Envelope{Kind: &envelope.Envelope_Barrier{Barrier: &envelope.Barrier{Number: number}}})
	}
}

func (lw *logWriter) run() error {
	lw.mu.Lock()
	defer lw.mu.Unlock()
	var batch []entry
	for lw.err == nil {
		lw.awaitEntries()
		batch, lw.queue = lw.queue, batch[:0]
		for _, e := range batch {
			if lw.holdBack(e) {
				continue
			}
			if err := lw.write(e); errors.Is(err, core.ErrListener) || errors.Is(err, core.ErrClosed) {
				return err
			} else if err != nil {
				lw.rejected++
			}
			lw.bytes -= e.cost
		}
		clear(batch)
	}
	return lw.err
}

// awaitEntries unlocks while the queue is empty. Held calls go back to its front when the throttles change.
func (lw *logWriter) awaitEntries() {
	if retry := lw.retry; len(lw.queue) == 0 {
		lw.mu.Unlock()
		select {
		case <-lw.filled:
		case <-retry:
		}
		lw.mu.Lock()
	}
	select {
	case <-lw.retry:
		lw.queue, lw.held, lw.retry = append(lw.held, lw.queue...), nil, nil
	default:
	}
}

// holdBack sets a call aside if it is for an Ordered method whose server is full.
func (lw *logWriter) holdBack(e entry) bool {
	gate := &lw.throttles.Gate
	if e.relay == nil || e.relay.ended || !gate.Armed() {
		return false
	}
	retry := gate.Admit(throttleName(e.relay.call.Method), e.cost, e.targets...)
	if retry != nil {
		lw.held, lw.retry = append(lw.held, e), cmp.Or(lw.retry, retry)
	}
	return retry != nil
}

// write publishes an entry, unlocking meanwhile.
func (lw *logWriter) write(e entry) error {
	var body []byte
	if r := e.relay; r != nil {
		if r.queued--; r.ended {
			return nil
		}
		e.envelope, body = r.attempt(e.targets), r.body
	}
	lw.mu.Unlock()
	defer lw.mu.Lock()
	return lw.bus.PublishMessage(lw.life, entryOf(e.envelope, body))
}

// repeat publishes again all that this member waits to read back, some of which may have been lost.
func (lw *logWriter) repeat() {
	lw.directory.announce()
	lw.repeatBarrier()
	for _, c := range lw.contact.callers {
		if !c.welcomed {
			lw.publish(c.session)
		}
	}
	for _, r := range lw.router.relays() {
		lw.router.ask(r)
	}
	for _, id := range lw.directory.heardFrom() {
		if id != lw.id {
			lw.links.publishLost(id)
		}
	}
}
