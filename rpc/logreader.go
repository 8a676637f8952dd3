package rpc

import (
	"slices"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/rpc/internal/envelope"
)

// A log entry is a frame. If it has a body, that is the message's data, and the rest goes in a header: so a
// request can be as large as a message.
const (
	logSubject = messaging.ReservedPrefix + "rpc"
	headField  = "h"
)

// logReader hands each entry of the log to the part that it concerns.
type logReader struct {
	*node
	position     uint64 // of the entry or view last read
	previousView *membership.View
	afterGap     bool // the next view follows a gap
	rejoined     bool // this member has been excluded, or has missed part of the log
}

func entryOf(e *envelope.Envelope, body []byte) messaging.Message {
	if len(body) == 0 {
		return messaging.Message{Subject: logSubject, Data: e.Head()}
	}
	return messaging.Message{Subject: logSubject, Header: messaging.Header{}.With(headField, string(e.Head())), Data: body}
}

func parseEntry(m *messaging.Message) (*envelope.Envelope, []byte, error) {
	if m.Header.IsZero() {
		return envelope.Parse(m.Data)
	}
	e, _, err := envelope.Parse([]byte(m.Header.Get(headField)))
	return e, m.Data, err
}

func (lr *logReader) run(sub *messaging.Subscription) error {
	for ev, err := range sub.Events(lr.life) {
		if err != nil {
			return err
		}
		lr.read(&ev)
	}
	return lr.life.Err()
}

func (lr *logReader) read(ev *messaging.Event) {
	var e *envelope.Envelope
	var body []byte
	if ev.Kind == messaging.EventMessage {
		var err error
		if e, body, err = parseEntry(&ev.Message); err != nil || ev.Position == 0 {
			return // from no version of this package that this one can follow
		}
		if targets := e.GetCall().GetTargets(); len(targets) == 0 || slices.Contains(targets, lr.id) {
			body = clone(body)
		}
	}

	lr.mu.Lock()
	defer lr.mu.Unlock()
	lr.runner.awaitOrderedRoom()
	switch {
	case lr.err != nil:
	case ev.Kind == messaging.EventGap:
		lr.afterGap = true
	case ev.Kind == messaging.EventView:
		lr.position = ev.Position
		lr.onView(ev.View)
	case ev.Kind == messaging.EventMessage:
		lr.position = ev.Position
		lr.onEntry(e, body, uint64(ev.Sender.ID))
	}
}

func (lr *logReader) onEntry(e *envelope.Envelope, body []byte, from uint64) {
	switch kind := e.Kind.(type) {
	case *envelope.Envelope_Call:
		lr.records.onCall(e, body, origin{member: from})
	case *envelope.Envelope_Release:
		lr.records.onRelease(e)
	case *envelope.Envelope_Attach:
		lr.contact.onAttach(e, from)
	case *envelope.Envelope_End:
		lr.records.endSession(e.Session, false)
	case *envelope.Envelope_Announce:
		if lr.inView(from) {
			lr.directory.onAnnounce(from, kind.Announce)
			if from == lr.id {
				lr.directory.recordMethodPositions(e.Seq)
			}
		}
	case *envelope.Envelope_Barrier:
		if from == lr.id {
			lr.writer.barriers.Pass(kind.Barrier.Number)
		}
	case *envelope.Envelope_Lost:
		if kind.Lost.Contact == lr.id {
			lr.router.askAgain(from)
		}
	case *envelope.Envelope_Renew:
		for pairs := kind.Renew.Sessions; len(pairs) >= 2; pairs = pairs[2:] {
			lr.records.touch(&envelope.Envelope{Session: pairs[0], Opened: pairs[1]})
		}
	case *envelope.Envelope_Expire:
		for _, id := range lr.records.sessions.Idle(kind.Expire.Before) {
			lr.records.endSession(id, true)
		}
	}
}

func (lr *logReader) onView(view *membership.View) {
	wasOut := len(lr.view().Members) > 0 && !lr.inView(lr.id)
	lr.previousView = lr.view()
	lr.directory.setView(view, lr.position)
	if lr.afterGap {
		lr.records.sessions.Resume(lr.position)
	}
	isOut := !lr.inView(lr.id)
	if lr.afterGap || wasOut || isOut {
		lr.contact.turnAwayAll(refusal(Unavailable, "%s lost its place in the group", lr.self.Name))
	}
	if returned := wasOut && !isOut; returned || lr.afterGap {
		lr.rejoined = true
		lr.directory.sayHello()
		lr.writer.repeatBarrier()
	}
	lr.afterGap = false

	lr.links.closeIf(func(id uint64) bool { return !lr.inView(id) })
	lr.router.onView()
	lr.directory.completeIfAllHeard()
}
