package bridge

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// streamBytes bounds each stream that the bridge creates. Its owner can change that afterwards.
const streamBytes = 1 << 30

// prepareNATS finds out at the start what would otherwise be retried for ever.
func (b *Bridge) prepareNATS(ctx context.Context) (err error) {
	if err := b.flush(ctx); err != nil {
		return fmt.Errorf("reach NATS: %w", err)
	}
	if b.js, err = jetstream.New(b.nc); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*patience)
	defer cancel()
	if b.cfg.JetStream {
		_, err = b.outStream(ctx)
		if err == nil {
			_, err = b.inStream(ctx)
		}
		if err == nil {
			_, err = b.checkpoints(ctx)
		}
	}
	if err == nil && b.cfg.Bucket != "" {
		_, err = b.objectStore(ctx)
	}
	if err != nil {
		return fmt.Errorf("set up JetStream: %w", err)
	}
	return nil
}

var oddInName = regexp.MustCompile(`[^A-Za-z0-9.-]`)

// safeName turns a subject into a name for a stream or a bucket, which no other subject gives.
func safeName(subject string) string {
	name := strings.ReplaceAll(oddInName.ReplaceAllString(subject, "-"), ".", "_")
	if oddInName.MatchString(subject) {
		name += "-" + digest(subject)
	}
	return name
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:6])
}

// outStream holds the group's latest messages.
func (b *Bridge) outStream(ctx context.Context) (jetstream.Stream, error) {
	// The chain of expected sequences keeps out duplicates, so the server need not remember IDs for long.
	cfg := jetstream.StreamConfig{Name: safeName(b.cfg.Prefix) + "_out", Discard: jetstream.DiscardOld, Duplicates: 10 * time.Second}
	for _, r := range b.cfg.exports {
		if !slices.Contains(cfg.Subjects, r.To) {
			cfg.Subjects = append(cfg.Subjects, r.To)
		}
	}
	return b.stream(ctx, cfg)
}

// inStream holds what waits to enter the group. When it is full, it refuses publishers.
func (b *Bridge) inStream(ctx context.Context) (jetstream.Stream, error) {
	name := safeName(b.cfg.Prefix) + "_in"
	return b.stream(ctx, jetstream.StreamConfig{Name: name, Subjects: []string{b.cfg.feeds[0].From}, Discard: jetstream.DiscardNew})
}

// stream creates a stream, or adds to one that exists only the subjects that it lacks.
func (b *Bridge) stream(ctx context.Context, want jetstream.StreamConfig) (jetstream.Stream, error) {
	stream, err := b.js.Stream(ctx, want.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		want.MaxBytes, want.Replicas = streamBytes, b.cfg.Replicas
		stream, err = b.js.CreateStream(ctx, want)
	}
	if err == nil {
		have := stream.CachedInfo().Config
		lacking := slices.DeleteFunc(want.Subjects, func(subject string) bool { return slices.Contains(have.Subjects, subject) })
		if len(lacking) > 0 {
			have.Subjects = slices.Concat(have.Subjects, lacking)
			stream, err = b.js.UpdateStream(ctx, have)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("stream %s: %w", want.Name, err)
	}
	return stream, nil
}

// checkpoints has each feed's mark, for when no bridge is left that remembers it.
func (b *Bridge) checkpoints(ctx context.Context) (jetstream.KeyValue, error) {
	name := safeName(b.cfg.Prefix)
	bucket, err := b.js.KeyValue(ctx, name)
	if errors.Is(err, jetstream.ErrBucketNotFound) {
		return b.js.CreateKeyValue(ctx, jetstream.KeyValueConfig{Bucket: name, Replicas: b.cfg.Replicas})
	}
	return bucket, err
}

func (b *Bridge) objectStore(ctx context.Context) (jetstream.ObjectStore, error) {
	bucket, err := b.js.ObjectStore(ctx, b.cfg.Bucket)
	if errors.Is(err, jetstream.ErrBucketNotFound) {
		return b.js.CreateObjectStore(ctx, jetstream.ObjectStoreConfig{Bucket: b.cfg.Bucket, Replicas: b.cfg.Replicas})
	}
	return bucket, err
}

// messageAt returns nil, with no error, if the stream no longer has the message.
func messageAt(ctx context.Context, stream jetstream.Stream, sequence uint64) (*jetstream.RawStreamMsg, error) {
	if sequence == 0 {
		return nil, nil
	}
	msg, err := stream.GetMsg(ctx, sequence)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, nil
	}
	return msg, err
}
