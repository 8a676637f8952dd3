package machine

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/rmp/rmp/replicated/internal/errs"
	"github.com/rmp/rmp/replicated/internal/machine/chunk"
	"github.com/rmp/rmp/replicated/internal/machine/control"
)

const (
	// maxUnapplied is how many bytes may be sent and not yet applied, before further proposals wait.
	maxUnapplied = 4 << 20
	// maxSmall is how many chunks may be under way before the next waits until it can be full. Fewer, larger
	// chunks are what makes many writers fast.
	maxSmall = 2
	// frameOverhead is room for what the bus adds to a message.
	frameOverhead = 32
	spareChunks   = 16
)

var (
	errProposeAgain = errors.New("the proposal was not applied")
	errResultLost   = errs.MaybeApplied(errors.New("this replica fell behind and copied the state, so it has no result"))
)

func (m *Machine) Propose(ctx context.Context, data []byte) ([]byte, error) {
	if len(data) > chunk.MaxProposal {
		return nil, errs.NotApplied(errs.OverLimit("bytes in the proposal", len(data), chunk.MaxProposal))
	}
	return m.propose(ctx, data, false)
}

// command proposes something for the library to apply. Every replica must be known to take commands.
func (m *Machine) command(ctx context.Context, c *control.Command) ([]byte, error) {
	data, err := proto.Marshal(c)
	if err != nil {
		return nil, errs.NotApplied(err)
	}
	return m.propose(ctx, data, true)
}

func (m *Machine) propose(ctx context.Context, data []byte, command bool) ([]byte, error) {
	for {
		if err := ctx.Err(); err != nil {
			return nil, errs.NotApplied(m.Explain(err))
		}
		if out := m.proposeOnce(ctx, data, command); !errors.Is(out.err, errProposeAgain) {
			return out.result, out.err
		}
	}
}

func (m *Machine) proposeOnce(ctx context.Context, data []byte, command bool) (out outcome) {
	p := m.proposer.pool.Get().(*proposal)
	p.command = command
	if m.proposer.enqueue(p, data) {
		m.wake.Raise()
	}
	if done := ctx.Done(); done == nil {
		out = <-p.done // much cheaper than a select
	} else {
		select {
		case out = <-p.done:
		case <-done:
			if m.proposer.withdraw(p) {
				return outcome{err: errs.NotApplied(m.Explain(ctx.Err()))}
			}
			return outcome{err: errs.MaybeApplied(m.Explain(ctx.Err()))}
		}
	}
	m.proposer.pool.Put(p)
	return out
}

type proposal struct {
	data    []byte // the caller's, until the sender has copied it
	command bool
	done    chan outcome
}

type outcome struct {
	result []byte
	err    error
}

// sentChunk is kept until it has been applied.
type sentChunk struct {
	number uint64
	bytes  []byte
	ending []*proposal // those whose last piece it has
}

// proposer is this replica's session.
type proposer struct {
	chunkLimit int
	pool       sync.Pool // of proposals; not global, as a channel cannot leave its synctest bubble

	mu        sync.Mutex
	header    chunk.Header // of the last chunk made
	queue     []*proposal
	queued    int // bytes in it
	inFlight  []*sentChunk
	unapplied int // bytes in flight
	spare     []*sentChunk
	stopped   error

	rewind    bool   // all in flight is to be sent again
	caughtUp  bool   // so are the notices
	rewoundAt uint64 // the oldest chunk in flight at the last rewind
	stalledAt uint64 // and at the last round of the timer
}

func (p *proposer) init(room int) {
	p.chunkLimit, p.header.Session = room-frameOverhead, rand.Uint64()
	p.pool.New = func() any { return &proposal{done: make(chan outcome, 1)} }
}

// enqueue reports that the sender needs waking.
func (p *proposer) enqueue(pr *proposal, data []byte) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stopped != nil {
		pr.done <- outcome{err: errs.NotApplied(p.stopped)}
		return false
	}
	wasDue := p.due()
	pr.data, p.queue, p.queued = data, append(p.queue, pr), p.queued+len(data)
	return !wasDue && p.due()
}

// due reports that the queue should be sent now.
func (p *proposer) due() bool {
	worthSending := len(p.inFlight) < maxSmall || p.queued >= p.chunkLimit
	return len(p.queue) > 0 && p.unapplied < maxUnapplied && worthSending
}

// withdraw reports that a proposal had not been sent, and now will not be.
func (p *proposer) withdraw(pr *proposal) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.Index(p.queue, pr)
	if i >= 0 {
		p.queue, p.queued = slices.Delete(p.queue, i, i+1), p.queued-len(pr.data)
	}
	return i >= 0
}

// take appends the chunks to send, which are valid until the next call.
func (p *proposer) take(out [][]byte, round sendRound) ([][]byte, sendRound) {
	p.mu.Lock()
	defer p.mu.Unlock()
	from := len(p.inFlight)
	switch {
	case from == 0:
	case p.rewind:
		from, p.rewoundAt = 0, p.inFlight[0].number
	case round == onTimer && p.stalledAt == p.inFlight[0].number:
		from, p.rewoundAt = from-1, 0 // the last will prove early if any is lost
	case round == onTimer:
		p.stalledAt = p.inFlight[0].number
	}
	if p.caughtUp {
		round = afterCatchUp
	}
	p.rewind, p.caughtUp = false, false
	if p.due() {
		p.pack()
	}
	for _, c := range p.inFlight[from:] {
		out = append(out, c.bytes)
	}
	return out, round
}

func (p *proposer) pack() {
	var open *sentChunk
	taken := 0
	for ; taken < len(p.queue) && p.unapplied < maxUnapplied; taken++ {
		pr := p.queue[taken]
		p.queued -= len(pr.data)
		for done := false; !done; {
			if open == nil {
				open = p.newChunk()
			}
			p.unapplied -= len(open.bytes)
			open.bytes, pr.data, done = chunk.Add(open.bytes, pr.data, pr.command, p.chunkLimit)
			if p.unapplied += len(open.bytes); !done {
				open = nil
			}
		}
		pr.data, open.ending = nil, append(open.ending, pr)
	}
	p.queue = slices.Delete(p.queue, 0, taken)
}

func (p *proposer) newChunk() (c *sentChunk) {
	if last := len(p.spare) - 1; last >= 0 {
		c, p.spare = p.spare[last], p.spare[:last]
	} else {
		c = new(sentChunk)
	}
	p.header.Number++
	c.number, c.bytes = p.header.Number, chunk.Begin(c.bytes, p.header)
	p.inFlight, p.unapplied = append(p.inFlight, c), p.unapplied+len(c.bytes)
	return c
}

// retire answers the proposals that end in the chunks through a number.
func (p *proposer) retire(through uint64, next func() outcome) {
	n := 0
	for ; n < len(p.inFlight) && p.inFlight[n].number <= through; n++ {
		c := p.inFlight[n]
		for _, pr := range c.ending {
			pr.done <- next()
		}
		clear(c.ending)
		if c.ending, p.unapplied = c.ending[:0], p.unapplied-len(c.bytes); len(p.spare) < spareChunks {
			p.spare = append(p.spare, c)
		}
	}
	p.inFlight = slices.Delete(p.inFlight, 0, n)
}

func failure(err error) func() outcome { return func() outcome { return outcome{err: err} } }

// ownChunks is what a batch did with this replica's session.
type ownChunks struct {
	applied   uint64
	outcomes  []outcome
	early     bool
	forgotten bool
}

// finishBatch follows a batch that ended at a position. It reports that the sender has work.
func (p *proposer) finishBatch(own *ownChunks, position uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := -1
	p.retire(own.applied, func() outcome { i++; return own.outcomes[i] })
	if own.forgotten {
		p.renew(position, errProposeAgain)
	}
	newlyLost := own.early && len(p.inFlight) > 0 && p.inFlight[0].number != p.rewoundAt
	p.rewind = p.rewind || newlyLost
	return p.rewind || p.due()
}

// renew starts a new session. Only the applying goroutine does, so it can read the ID without the lock.
func (p *proposer) renew(position uint64, err error) {
	p.retire(p.header.Number, failure(err))
	p.header, p.rewoundAt = chunk.Header{Session: rand.Uint64(), Since: position}, 0
}

// skip follows a restore, which may have passed over this session's chunks.
func (p *proposer) skip(sessions *chunk.Sessions, position uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if applied, known := sessions.Progress(p.header); known {
		p.retire(applied, failure(errResultLost))
	} else {
		p.renew(position, errResultLost)
	}
}

func (p *proposer) resume() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rewind, p.caughtUp = true, true
}

func (p *proposer) refuseAll(cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.retire(p.header.Number, failure(errs.MaybeApplied(cause)))
	for _, pr := range p.queue {
		pr.data = nil
		pr.done <- outcome{err: errs.NotApplied(cause)}
	}
	p.queue, p.queued, p.stopped = nil, 0, cause
}
