package messaging

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/internal/throttle"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging/internal/frame"
)

// Bus is one member's messaging in one group. Its methods are safe for concurrent use, and
// any number of layers can share it, each with its own subscriptions.
type Bus struct {
	group       *membership.Group
	outbox      *outbox
	inbox       *inbox
	archive     *busArchive
	logger      hclog.Logger
	failTimeout time.Duration

	running sync.WaitGroup
	leaving atomic.Bool
}

// What zero means in a Config.
const (
	defaultFailTimeout = 500 * time.Millisecond
	defaultSlowTimeout = 30 * time.Second
	defaultBacklog     = 12 << 20
)

// Join finds or founds a group, and returns once this member is in a view. ctx bounds only
// the joining. The caller must Close or Leave the bus.
func Join(ctx context.Context, cfg membership.Config) (*Bus, error) {
	mayVote := cfg.Founders > 0 && !cfg.Listen && !cfg.NonVoter
	cfg.Backstage(backstage.Key{}).Loading = mayVote
	group, err := membership.Join(ctx, cfg)
	if err != nil {
		return nil, err
	}
	in := newInbox(throttle.New(group.Self().Name, cmp.Or(cfg.Backlog, defaultBacklog), Match), cfg.Listen)
	b := &Bus{
		group:       group,
		outbox:      newOutbox(group.Ring, in),
		inbox:       in,
		logger:      cmp.Or(cfg.Logger, hclog.NewNullLogger()),
		failTimeout: cmp.Or(cfg.FailTimeout, defaultFailTimeout),
	}
	index := &subjectIndex{outbox: b.outbox, journal: b.outbox.backstage.Journal(), wake: wait.NewSignal(), unsaved: wait.NewSignal()}
	loading := newLoading(index, b.outbox.backstage.SetLoading, mayVote)
	b.archive = &busArchive{subjectIndex: index, loading: loading, dir: cfg.Dir, logger: cfg.Logger}
	if index.journal != nil {
		if err := index.journal.Hold(indexSnapshot); err != nil {
			_ = group.Close() // the disk's error is the one to report
			return nil, err
		}
	}
	firstView := b.inbox.viewChanged.Next()
	b.running.Go(b.outbox.run)
	in.receiver = newReceiver(group.Ring, in, index)
	in.borrower.done = in.borrowerIsDone
	b.running.Go(in.receiver.run)
	<-firstView // which is already waiting in the ring
	if !cfg.Listen {
		b.startMemberTasks(&cfg)
	}
	return b, nil
}

// startMemberTasks starts the work that needs to send, which a listener cannot. It ends when the ring stops.
func (b *Bus) startMemberTasks(cfg *membership.Config) {
	ctx, cancel := context.WithCancel(context.Background())
	b.running.Go(func() {
		<-b.group.Done()
		cancel()
	})
	noticeInterval := min(time.Second, cmp.Or(cfg.SlowTimeout, defaultSlowTimeout)/4)
	b.running.Go(func() { b.announceThrottles(ctx, noticeInterval) })
	if b.group.Founders() > 0 {
		b.startIndex(ctx)
	}
	b.serveLog(ctx)
}

// Group gives views, locks and the ring's counters. Its Send and Receive are the bus's alone.
func (b *Bus) Group() *membership.Group { return b.group }

// Publish queues a message for every member at the default QoS. It waits only for room in
// the queue, for a quorum, or for a reader of the subject that is far behind. Any error matches [ErrRejected].
func (b *Bus) Publish(ctx context.Context, subject string, data []byte) error {
	_, err := b.outbox.put(ctx, &Message{Subject: subject, Data: data}, false)
	return err
}

// PublishMessage is Publish with a header, a QoS or a handler.
func (b *Bus) PublishMessage(ctx context.Context, m Message) error {
	_, err := b.outbox.put(ctx, &m, false)
	return err
}

// PublishFenced is PublishMessage for the holder of one of this group's locks. Members
// deliver the message only if that grant still stands at its place in the order, so none
// comes after a later holder's, however long the sender was paused or cut off. No error
// tells of a message that came too late: its sender knows by not receiving it.
// It needs MajorityResilient or above, and no Handler.
func (b *Bus) PublishFenced(ctx context.Context, lock *membership.Lock, m Message) error {
	if lock == nil || lock.Number() == 0 {
		return rejected(invalid(errors.New("a fenced message needs a lock that was granted")))
	}
	if m.Handler != 0 || !m.QoS.AtLeast(core.MajorityResilient) {
		return rejected(invalid(fmt.Errorf("a fenced message needs %v QoS or above, and no handler", core.MajorityResilient)))
	}
	m.guard = frame.Guard{Lock: uint8(lock.Number()), Fence: lock.Fence()}
	_, err := b.outbox.put(ctx, &m, false)
	return err
}

// Send sends a message and waits for its outcome. Nil means that it met its QoS and that a
// majority holds it; for an Unreliable message, only that it was sent. Any error matches
// either [ErrRejected] or [ErrOutcomeUnknown], and its cause as well.
//
// Concurrent calls share packets, so many goroutines together send far faster than one.
func (b *Bus) Send(ctx context.Context, m Message) error {
	o, err := b.outbox.put(ctx, &m, true)
	if err != nil {
		return err
	}
	return b.outbox.await(ctx, o)
}

// Flush waits for the outcome of everything published on this bus before the call. It
// returns an error if any message published since the last Flush ended was not accepted,
// whoever published it. That error matches [ErrRejected] if none of those that failed is
// delivered, and otherwise, as when ctx ends first, [ErrOutcomeUnknown].
func (b *Bus) Flush(ctx context.Context) error {
	if ctx == nil {
		return fmt.Errorf("%w: %w", ErrOutcomeUnknown, errNilContext)
	}
	return b.outbox.flush(ctx)
}

// Leave refuses new messages, flushes, and leaves the group. If ctx ends first it stops
// the bus anyway, and the others see a failure. Subscriptions no longer hold anything up:
// each can be read as far as it had room, and then ends with [ErrClosed].
// A second call to Leave or Close only waits for the first.
func (b *Bus) Leave(ctx context.Context) error {
	if ctx == nil {
		return errNilContext
	}
	return b.stop(func() error { return eitherError(b.Flush(ctx), b.group.Leave(ctx)) })
}

// Close is Leave with a time limit: ten times Config.FailTimeout to flush, which is 5 s by
// default, and four times to leave. Without a quorum it hardly waits.
func (b *Bus) Close() error {
	return b.stop(func() error { return eitherError(b.within(10, b.Flush), b.within(4, b.group.Leave)) })
}

// eitherError reports a failed leave beside a failed flush only if it adds news of the disk.
func eitherError(flush, leave error) error {
	if errors.Is(leave, core.ErrDisk) && !errors.Is(flush, core.ErrDisk) {
		return errors.Join(flush, leave)
	}
	return cmp.Or(flush, leave)
}

func (b *Bus) within(failTimeouts time.Duration, step func(context.Context) error) error {
	if !b.group.Status().Quorum {
		failTimeouts = 1
	}
	ctx, cancel := context.WithTimeout(context.Background(), failTimeouts*b.failTimeout)
	defer cancel()
	return step(ctx)
}

func (b *Bus) stop(leave func() error) error {
	defer b.running.Wait()
	if b.leaving.Swap(true) {
		return nil
	}
	b.outbox.close()
	b.inbox.close()
	return leave()
}

// Stats is what an operator would watch of a bus. Group().Stats() has the ring's side.
// Counters start at Join and only rise.
type Stats struct {
	Sent       uint64 // messages queued by Publish and Send
	SentBytes  uint64 // of their Data
	Fragmented uint64 // those of them too large for one packet
	Failed     uint64 // those of them that were then rejected, or whose outcome is unknown
	SendWaits  uint64 // times that a sender waited for room, a quorum or a slow reader

	Received   uint64 // messages that reached this member, subscribed to or not
	Incomplete uint64 // large messages dropped part-way, because their sender gave up or failed
	Malformed  uint64 // packets that could not be read; each causes a gap
	Gaps       uint64
	Violations uint64

	Subscriptions int
	Queued        int      // bytes that wait in subscriptions' buffers
	Overflow      int      // bytes that wait because those buffers are full
	Reassembling  int      // bytes set aside for large messages that are still arriving
	Full          []string // the patterns of the subscriptions whose buffers are full
}

// Stats describes the bus now.
func (b *Bus) Stats() Stats {
	s := b.inbox.snapshot()
	b.outbox.addStats(&s)
	return s
}
