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

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// streamBytes bounds each stream that the bridge creates. Its owner can change that afterwards.
	streamBytes = 1 << 30
	// setUpPatience outlasts a few of a cluster's elections.
	setUpPatience = 30 * time.Second

	codeClusterUnavailable jetstream.ErrorCode = 10008
)

var errNoLeader = errors.New("it has no leader")

// prepareNATS finds out at the start what would otherwise be retried for ever.
func (b *Bridge) prepareNATS(ctx context.Context) (err error) {
	if err := b.flush(ctx); err != nil {
		return fmt.Errorf("reach NATS: %w", err)
	}
	if b.js, err = jetstream.New(b.nc); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, setUpPatience)
	defer cancel()
	earlier := b.nc.LastError()
	until(ctx, func() bool {
		err = b.prepareStreams(ctx)
		// A request that is not permitted gets no answer. Only the connection hears why.
		if last := b.nc.LastError(); err != nil && errors.Is(last, nats.ErrPermissionViolation) && !errors.Is(last, earlier) {
			err = last
		}
		return !mayBeElecting(err)
	})
	if err != nil {
		return fmt.Errorf("set up JetStream: %w", err)
	}
	return nil
}

func mayBeElecting(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || errors.Is(err, errNoLeader) || hasCode(err, codeClusterUnavailable)
}

func hasCode(err error, codes ...jetstream.ErrorCode) bool {
	refusal, ok := errors.AsType[*jetstream.APIError](err)
	return ok && slices.Contains(codes, refusal.ErrorCode)
}

func (b *Bridge) prepareStreams(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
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
	return err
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
	return dependable(want.Name, stream, err)
}

func (b *Bridge) existingStream(ctx context.Context, name string) (jetstream.Stream, error) {
	stream, err := b.js.Stream(ctx, name)
	return dependable(name, stream, err)
}

// dependable makes sure that a stream which has just been looked up can say where to resume.
func dependable(name string, stream jetstream.Stream, err error) (jetstream.Stream, error) {
	if err == nil {
		switch info := stream.CachedInfo(); {
		case info.Config.Retention != jetstream.LimitsPolicy:
			err = fmt.Errorf("its retention is %v, and the bridge needs %v", info.Config.Retention, jetstream.LimitsPolicy)
		case info.Cluster != nil && info.Cluster.Leader == "":
			err = errNoLeader // and then any replica answers, however far behind
		default:
			// This handle then reads from the leader. A direct read can go to a replica that lacks the message.
			info.Config.AllowDirect = false
			return stream, nil
		}
	}
	return nil, fmt.Errorf("stream %s: %w", name, err)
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

// lastCheckpoint is empty if there is none. It reads the bucket's stream, since Get may ask any replica.
func (b *Bridge) lastCheckpoint(ctx context.Context, key string) ([]byte, error) {
	name := safeName(b.cfg.Prefix)
	stream, err := b.existingStream(ctx, "KV_"+name)
	if err != nil {
		return nil, err
	}
	switch msg, err := stream.GetLastMsgForSubject(ctx, "$KV."+name+"."+key); {
	case err == nil:
		return msg.Data, nil
	case errors.Is(err, jetstream.ErrMsgNotFound):
		return nil, nil
	default:
		return nil, err
	}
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
