package bridge

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rmp/rmp/bridge/internal/header"
	"github.com/rmp/rmp/bridge/internal/note"
)

const (
	heartbeat = time.Second
	// consumerBytes is over the most that a server sends before it waits for flow control.
	consumerBytes = 96 << 20
)

var errMissedDelivery = errors.New("a delivery from the stream went missing")

// streamReader passes a feed from its stream to the group. Each message takes its sequence
// into the log, so the log itself says where the next reader starts.
type streamReader struct {
	*inbound
	// source is nil until the stream is found.
	source atomic.Pointer[source]
	// last is the last message that this term has queued for the group or refused.
	last atomic.Pointer[note.Mark]
	// deliveries counts those of the present consumer.
	deliveries uint64
}

type source struct {
	stream      jetstream.Stream
	checkpoints jetstream.KeyValue
}

func (t *term) importStream(ctx context.Context, f *feed) {
	r := &streamReader{inbound: t.newInbound(f)}
	r.last.Store(&note.Mark{})
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		t.persist(ctx, "read "+f.From+" from JetStream", r.read)
	}()
	r.keepCheckpoints(stopped)
	<-stopped
}

func (r *streamReader) read(ctx context.Context) error {
	arrived, inbox := make(chan *nats.Msg, 256), r.nc.NewInbox()
	sub, err := r.nc.Subscribe(inbox, func(msg *nats.Msg) {
		select {
		case arrived <- msg:
		case <-ctx.Done():
		}
	})
	if err != nil {
		return err
	}
	defer func() { _ = sub.Unsubscribe() }() // and the server then removes the consumer
	if err := errors.Join(sub.SetPendingLimits(-1, consumerBytes), r.startConsumer(ctx, inbox)); err != nil {
		return err
	}
	silence := time.NewTimer(3 * heartbeat)
	defer silence.Stop()
	for err == nil {
		select {
		case msg := <-arrived:
			// Only the subject tells them apart: a user's message can have a Status header too.
			if msg.Subject == inbox {
				err = r.control(msg)
			} else {
				err = r.deliver(ctx, msg)
			}
			silence.Reset(3 * heartbeat)
		case <-silence.C:
			err = errors.New("the stream's heartbeats have stopped")
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return err
}

func (r *streamReader) startConsumer(ctx context.Context, inbox string) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	src, err := r.findSource(ctx)
	if err != nil {
		return err
	}
	mark, lost, err := r.resumePoint(ctx, src.stream)
	if err != nil {
		return err
	}
	if first := src.stream.CachedInfo().State.FirstSeq; mark.Sequence != 0 && first > mark.Sequence+1 && r.imported {
		r.cfg.Logger.Warn("the stream has discarded messages that the bridge had not read", "subject", r.From, "first", mark.Sequence+1, "last", first-1)
	}
	r.source.Store(src)
	r.last.Store(&mark)
	r.deliveries = 0
	cfg := jetstream.ConsumerConfig{
		Description: "rmp bridge for " + r.cfg.Prefix, FilterSubject: r.From, DeliverSubject: inbox,
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: mark.Sequence + 1,
		AckPolicy: jetstream.AckNonePolicy, FlowControl: true, IdleHeartbeat: heartbeat,
		MemoryStorage: true, Replicas: 1, InactiveThreshold: 5 * heartbeat,
	}
	if lost {
		r.cfg.Logger.Warn("the stream has lost messages that it had acknowledged", "subject", r.From)
		cfg.DeliverPolicy, cfg.OptStartSeq, cfg.OptStartTime = jetstream.DeliverByStartTimePolicy, 0, new(time.Unix(0, mark.Time+1))
	}
	_, err = src.stream.CreatePushConsumer(ctx, cfg)
	return err
}

func (r *streamReader) findSource(ctx context.Context) (src *source, err error) {
	src = &source{}
	if src.checkpoints, err = r.checkpoints(ctx); err != nil {
		return nil, err
	}
	if !r.imported {
		src.stream, err = r.inStream(ctx)
		return src, err
	}
	name, err := r.js.StreamNameBySubject(ctx, r.From)
	if err != nil {
		return nil, fmt.Errorf("find the stream that holds it: %w", err)
	}
	src.stream, err = r.existingStream(ctx, name)
	return src, err
}

// resumePoint is the furthest of what this term, the log and the checkpoint say was read. If the
// stream has since lost that message, as in a power cut, its sequence means nothing, but its time does.
func (r *streamReader) resumePoint(ctx context.Context, stream jetstream.Stream) (furthest note.Mark, lost bool, err error) {
	saved, err := r.savedMark(ctx)
	if err != nil {
		return furthest, false, err
	}
	var lastLost note.Mark
	for _, mark := range []note.Mark{*r.last.Load(), r.marks.all()[r.From], saved} {
		switch holds, err := holdsMark(ctx, stream, mark); {
		case err != nil:
			return furthest, false, err
		case holds && mark.Sequence > furthest.Sequence:
			furthest = mark
		case !holds && mark.Time > lastLost.Time:
			lastLost = mark
		}
	}
	// A mark from before the stream was created is from another of the same name.
	if lastLost.Time > max(furthest.Time, stream.CachedInfo().Created.UnixNano()) {
		return lastLost, true, nil
	}
	return furthest, false, nil
}

func (r *streamReader) savedMark(ctx context.Context) (note.Mark, error) {
	data, err := r.lastCheckpoint(ctx, digest(r.From))
	if len(data) == 0 {
		return note.Mark{}, err
	}
	saved, err := note.Decode(data)
	if err != nil {
		return note.Mark{}, fmt.Errorf("read the checkpoint %s: %w", digest(r.From), err)
	}
	return saved.Marks[r.From], nil
}

// holdsMark reports whether a mark's sequence is still that message's, even if it has been discarded.
func holdsMark(ctx context.Context, stream jetstream.Stream, mark note.Mark) (bool, error) {
	if mark.Sequence > stream.CachedInfo().State.LastSeq {
		return false, nil
	}
	msg, err := messageAt(ctx, stream, mark.Sequence)
	return msg == nil || msg.Time.UnixNano() == mark.Time, err
}

// control answers flow control, and learns from a heartbeat whether the last delivery came.
func (r *streamReader) control(msg *nats.Msg) error {
	if status := msg.Header.Get("Status"); status != "100" {
		return fmt.Errorf("the stream says %s %s", status, msg.Header.Get("Description"))
	}
	if sent := msg.Header.Get("Nats-Last-Consumer"); sent != "" && sent != strconv.FormatUint(r.deliveries, 10) {
		return errMissedDelivery
	}
	for _, resume := range []string{msg.Reply, msg.Header.Get("Nats-Consumer-Stalled")} {
		if resume != "" {
			return r.nc.Publish(resume, nil)
		}
	}
	return nil
}

func (r *streamReader) deliver(ctx context.Context, msg *nats.Msg) error {
	meta, err := msg.Metadata()
	if err != nil {
		return err
	}
	if r.deliveries++; meta.Sequence.Consumer != r.deliveries {
		return errMissedDelivery
	}
	mark := note.Mark{Sequence: meta.Sequence.Stream, Time: meta.Timestamp.UnixNano()}
	if err := r.admit(ctx, msg, r.header.With(header.Source, note.Source(r.From, mark))); err != nil && !isRefusal(err) {
		return err
	}
	r.last.Store(&mark)
	return nil
}

// keepCheckpoints saves the feed's mark while it moves, and once more after reading has stopped.
func (r *streamReader) keepCheckpoints(stopped <-chan struct{}) {
	var saved, purged note.Mark
	var purgedAt time.Time
	for going := true; going; {
		select {
		case <-stopped:
			going = false
		case <-time.After(tick):
		}
		if mark := *r.last.Load(); mark != saved && r.checkpoint(mark) == nil {
			saved = mark
		}
		if !r.imported && saved != purged && (!going || time.Since(purgedAt) > time.Second) && r.purge(saved) == nil {
			purged, purgedAt = saved, time.Now()
		}
	}
}

func (r *streamReader) checkpoint(mark note.Mark) error {
	if !r.nc.IsConnected() {
		return nats.ErrDisconnected
	}
	if _, err := r.barrier(r.held); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.held, patience)
	defer cancel()
	_, err := r.source.Load().checkpoints.Put(ctx, digest(r.From), note.Note{Marks: map[string]note.Mark{r.From: mark}}.Encode())
	if err != nil && r.held.Err() == nil {
		r.warn(&r.counters.retryLog, "cannot save a checkpoint; trying again", "error", err)
	}
	return err
}

// purge makes room in the bridge's own stream. It first makes sure that the stream is still
// the one that the mark is from.
func (r *streamReader) purge(mark note.Mark) error {
	ctx, cancel := context.WithTimeout(r.held, patience)
	defer cancel()
	stream := r.source.Load().stream
	msg, err := messageAt(ctx, stream, mark.Sequence)
	if msg == nil || msg.Time.UnixNano() != mark.Time {
		return err
	}
	return stream.Purge(ctx, jetstream.WithPurgeSequence(mark.Sequence+1))
}
