package machine

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/archive"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/replicated/internal/machine/chunk"
	"github.com/rmp/rmp/replicated/internal/machine/clienttable"
	"github.com/rmp/rmp/replicated/internal/machine/control"
	"github.com/rmp/rmp/replicated/internal/machine/spool"
)

var errGap = errors.New("this member missed part of the order")

// replica is the state. One goroutine changes it, under mu, and so can read it without.
type replica struct {
	state   State
	apply   func(Entry) []byte
	views   viewApplier
	batches batchApplier

	mu       sync.RWMutex
	intact   bool   // false during a restore, and after one that failed
	position uint64 // everything in the group's order through here has been applied
	highest  uint64 // that position had been, before the last restore
	view     uint64 // the last applied, or 0 before the first proposal
	sessions chunk.Sessions
	entries  uint64
	version  uint32 // in force
	clients  clienttable.Table
	outdated bool // it has met a version that it cannot run, and applies no more

	// As of the last batch.
	shownEntries atomic.Uint64
	shownVersion atomic.Uint32
	shownOrigin  atomic.Uint64

	// The batch under way, which holds mu.
	locked, begun bool
	own           ownChunks
	barriers      []uint64
}

func (r *replica) init(state State, apply func(Entry) []byte) {
	r.state, r.apply, r.intact = state, apply, true
	r.views, _ = state.(viewApplier)
	r.batches, _ = state.(batchApplier)
}

func (r *replica) lock() {
	if !r.locked {
		r.mu.Lock()
		r.locked = true
	}
}

func (r *replica) beginBatch() {
	if !r.begun && r.batches != nil {
		r.begun = true
		r.batches.BeginBatch()
	}
}

func (r *replica) endBatch() {
	if r.begun {
		r.begun = false
		r.batches.EndBatch()
	}
}

func (r *replica) applyEntry(proposer membership.MemberID, data []byte) []byte {
	r.beginBatch()
	r.entries++
	return r.apply(Entry{Position: r.entries, Proposer: proposer, Data: data, Version: r.version})
}

func (r *replica) applyView(view *membership.View) {
	r.view = view.ID
	r.sessions.DropPartials(func(member uint64) bool {
		_, present := view.Member(membership.MemberID(member))
		return present
	})
	if r.views != nil {
		r.beginBatch()
		r.views.ApplyView(view)
	}
}

// run keeps the replica up to date until it cannot.
func (m *Machine) run() error {
	if err := m.holdLog(); err != nil {
		return err
	}
	for {
		err := m.catchUp()
		if err == nil {
			m.becomeCurrent()
			err = m.follow()
		}
		if !errors.Is(err, errGap) {
			return err
		}
		m.current.Store(false)
		m.setLacking(errGap.Error())
	}
}

func (m *Machine) becomeCurrent() {
	m.sayHere()
	m.proposer.resume()
	m.current.Store(true)
	m.wake.Raise()
	select {
	case <-m.ready:
	default:
		close(m.ready)
		m.spawn(m.keepSaving)
		m.spawn(m.keepChecking)
		m.spawn(m.keepUpgrading)
	}
}

// follow applies events as they arrive.
func (m *Machine) follow() error {
	defer m.finishBatch()
	var ev spool.Event
	for live, err := range m.sub.Events(m.life) {
		switch {
		case err != nil:
			return err
		case live.Kind == messaging.EventGap:
			return errGap
		case m.translate(&live, &ev):
			m.handle(&ev)
		}
		if live.EndOfBatch {
			m.finishBatch()
		}
	}
	return nil
}

// translate leaves out what a replay of the log would.
func (m *Machine) translate(from *messaging.Event, to *spool.Event) bool {
	*to = spool.Event{Event: archive.Event{Position: from.Position, View: from.View}}
	if from.Kind != messaging.EventMessage {
		return from.Kind == messaging.EventView
	}
	to.Sender, to.Data, to.Notice = from.Sender.ID, from.Data, from.Subject == m.noticeSubject
	return from.Handler == 0 && from.QoS.AtLeast(core.MajorityResilient)
}

// handle takes an event that came live. It may be one that the state already covers.
func (m *Machine) handle(ev *spool.Event) {
	r := &m.replica
	if r.outdated {
		return
	}
	r.lock()
	if !ev.Notice {
		m.apply(&ev.Event)
		if isView := ev.Sender == 0; isView && m.peers.changeView(ev.View) {
			m.sayHere()
		}
		return
	}
	fresh := ev.Position > r.position
	r.position = max(r.position, ev.Position)
	var n control.Notice
	switch {
	case proto.Unmarshal(ev.Data, &n) != nil:
	case n.Type != control.Notice_TYPE_BARRIER:
		m.handleNotice(ev, &n, fresh)
	case ev.Sender == m.self.ID:
		r.barriers = append(r.barriers, n.Token)
	}
}

// apply takes a view or a chunk, live or replayed. This, and nothing else, must be the same at every replica.
func (m *Machine) apply(ev *archive.Event) {
	r := &m.replica
	if ev.Position <= r.position || r.outdated {
		return
	}
	r.lock()
	r.position = ev.Position
	if ev.Sender == 0 {
		if r.view != 0 && ev.View.ID > r.view {
			r.applyView(ev.View)
		}
		return
	}
	header, pieces, ok := chunk.Parse(ev.Data)
	if !ok {
		return
	}
	if r.view == 0 {
		r.applyView(ev.View)
	}
	own := header.Session == m.proposer.header.Session
	verdict := r.sessions.Apply(ev.Position, uint64(ev.Sender), header, pieces, func(data []byte, command, whole bool) {
		var out outcome
		switch {
		case r.outdated: // earlier in this chunk, which is therefore another's
		case !whole:
			out.err = errProposeAgain
		case command:
			out.result = m.applyCommand(ev.Sender, data, own)
		default:
			out.result = r.applyEntry(ev.Sender, data)
		}
		if own {
			out.result = bytes.Clone(out.result)
			r.own.outcomes = append(r.own.outcomes, out)
		}
	})
	if own && verdict == chunk.Applied {
		r.own.applied = header.Number
	} else if own {
		r.own.early = r.own.early || verdict == chunk.Early
		r.own.forgotten = r.own.forgotten || verdict == chunk.Forgotten
	}
}

// applyCommand returns an encoded control.Reply for a batch that is this replica's own.
func (m *Machine) applyCommand(proposer membership.MemberID, data []byte, own bool) (reply []byte) {
	r := &m.replica
	var c control.Command
	var batch control.Batch
	switch {
	case proto.Unmarshal(data, &c) != nil:
	case c.Version > m.cfg.Version:
		r.outdated, r.intact = true, false // so that nobody reads or copies half of a chunk
		m.stop(m.errOutdated(c.Version))
	case c.Version != 0:
		r.version = max(r.version, c.Version)
	case c.Origin != 0:
		r.clients.Open(c.Origin)
	case proto.Unmarshal(c.Batch, &batch) == nil:
		answer := r.clients.Apply(&batch, func(entry []byte) []byte { return r.applyEntry(proposer, entry) })
		if own {
			reply, _ = proto.Marshal(answer) // which has no text, and so cannot fail
		}
	}
	return reply
}

// finishBatch lets readers in, and then tells those who wait.
func (m *Machine) finishBatch() {
	r := &m.replica
	if !r.locked {
		return
	}
	r.endBatch()
	r.shownEntries.Store(r.entries)
	r.shownVersion.Store(r.version)
	r.shownOrigin.Store(r.clients.Origin())
	r.locked = false
	r.mu.Unlock()

	work := false
	if own := &r.own; own.applied != 0 || own.early || own.forgotten {
		work = m.proposer.finishBatch(own, r.position)
		clear(own.outcomes)
		*own = ownChunks{outcomes: own.outcomes[:0]}
	}
	for _, token := range r.barriers {
		work = m.notices.passBarrier(token) || work
	}
	if r.barriers = r.barriers[:0]; work {
		m.wake.Raise()
	}
}
