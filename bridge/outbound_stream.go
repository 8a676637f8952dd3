package bridge

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rmp/rmp/bridge/internal/backlog"
	"github.com/rmp/rmp/bridge/internal/header"
	"github.com/rmp/rmp/bridge/internal/note"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/messaging"
)

// The most that is on its way to JetStream, well under what makes a server shed load.
const (
	windowMessages = 1024
	windowBytes    = 4 << 20
)

// JetStream's codes for a message that it will never take.
const (
	codeMessageTooLarge jetstream.ErrorCode = 10054
	codeHeaderTooLarge  jetstream.ErrorCode = 10097
)

// store writes the backlog to the outgoing stream, from where the stream really ends, until
// anything goes wrong.
func (t *term) store(ctx context.Context) error {
	sequence, lastID, err := t.streamEnd(ctx)
	if err != nil {
		return err
	}
	// The lock was still held after that reading, so no successor wrote what it found. One
	// that writes later moves the stream's end, and the stream then refuses this writer.
	if _, err := t.barrier(ctx); err != nil {
		return err
	}
	t.backlog.ReleaseID(lastID)

	js, err := jetstream.New(t.nc)
	if err != nil {
		return err
	}
	defer js.CleanupPublisher()
	t.backlog.Pace(true)
	defer t.backlog.Pace(false)
	return (&streamWriter{Bridge: t.Bridge, publisher: js, sequence: sequence}).run(ctx)
}

func (b *Bridge) streamEnd(ctx context.Context) (sequence uint64, id string, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	stream, err := b.outStream(ctx)
	if err != nil {
		return 0, "", err
	}
	sequence = stream.CachedInfo().State.LastSeq
	last, err := messageAt(ctx, stream, sequence)
	if last == nil {
		return sequence, "", err
	}
	return sequence, last.Header.Get(jetstream.MsgIDHeader), nil
}

// streamWriter chains each message to the one before, by sequence and by ID. So the stream
// takes none after one that it missed, and many can be on their way at once.
type streamWriter struct {
	*Bridge
	publisher jetstream.JetStream

	// These describe the last message sent.
	position, sequence uint64
	id                 string

	window []flight
	bytes  int
}

type flight struct {
	position uint64
	size     int
	ack      jetstream.PubAckFuture
}

func (w *streamWriter) run(ctx context.Context) error {
	overdue := time.NewTimer(patience)
	defer overdue.Stop()
	for {
		if len(w.window) == 0 {
			overdue.Reset(patience)
		}
		if err := w.fill(); err != nil {
			return err
		}
		var acked <-chan *jetstream.PubAck
		var failed <-chan error
		if len(w.window) > 0 {
			acked, failed = w.window[0].ack.Ok(), w.window[0].ack.Err()
		} else {
			overdue.Stop()
		}
		select {
		case ack := <-acked:
			overdue.Reset(patience)
			if w.land(); ack.Duplicate {
				return errors.New("the stream already had a message") // and those behind it expect a sequence too high
			}
			w.counters.out.Add(1)
		case err := <-failed:
			if hasCode(err, codeMessageTooLarge, codeHeaderTooLarge) {
				w.refuse(w.window[0].ack.Msg().Subject, err)
				w.land()
			}
			return err
		case <-overdue.C:
			return fmt.Errorf("no acknowledgement in %v", patience)
		case <-w.backlog.Added:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// land forgets the oldest message in the window.
func (w *streamWriter) land() {
	first := w.window[0]
	w.window[0] = flight{}
	w.window, w.bytes = w.window[1:], w.bytes-first.size
	if len(w.window) == 0 {
		first.position = w.position // past any that were refused
	}
	w.backlog.Release(first.position)
}

func (w *streamWriter) fill() error {
	for len(w.window) < windowMessages && w.bytes < windowBytes {
		entry, ok := w.backlog.Next(w.position)
		if !ok {
			break
		}
		// nats.go would keep it for the reconnection, outside the bound and past any drop.
		if !w.nc.IsConnected() {
			return nats.ErrDisconnected
		}
		if err := w.send(&entry); err != nil {
			return err
		}
	}
	return nil
}

func (w *streamWriter) send(e *backlog.Entry) error {
	msg, id := w.toNATS(e.Subject, &e.Message, e.Sender.Name, e.Position), e.ID()
	msg.Header.Set(jetstream.MsgIDHeader, id)
	msg.Header.Set(jetstream.ExpectedLastSeqHeader, strconv.FormatUint(w.sequence, 10))
	if w.id != "" {
		msg.Header.Set(jetstream.ExpectedLastMsgIDHeader, w.id)
	}
	if e.AfterGap && w.sequence > 0 {
		msg.Header.Set(header.Gap, "true")
	}
	ack, err := w.publisher.PublishMsgAsync(msg, jetstream.WithRetryAttempts(0))
	w.position = e.Position
	switch {
	case errors.Is(err, nats.ErrMaxPayload):
		if w.refuse(e.Subject, w.tooLarge(len(e.Data))); len(w.window) == 0 {
			w.backlog.Release(e.Position)
		}
	case err != nil:
		return err
	default:
		w.sequence, w.id, w.bytes = w.sequence+1, id, w.bytes+len(e.Data)
		w.window = append(w.window, flight{e.Position, len(e.Data), ack})
	}
	return nil
}

// reportProgress tells standbys what they can forget. An idle bridge says nothing unless asked.
func (t *term) reportProgress() {
	var last backlog.State
	for first := true; first || wait.Pause(t.held, tick) == nil; first = false {
		now := t.backlog.State()
		owed := last.Through < t.asked.Load() && now.Through != last.Through
		if (first || owed || now.Stored != last.Stored) && t.report(now) == nil {
			last = now
		}
	}
}

func (t *term) report(s backlog.State) error {
	n := note.Note{Stored: s.Through, Gap: s.Gap, Marks: t.marks.all()}
	return t.publish(t.held, messaging.Message{Subject: t.noteSubject(), Data: n.Encode()})
}
