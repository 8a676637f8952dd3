package messaging

import (
	"context"
	"io"
	"sync"
	"time"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/archive"
	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/internal/wait"
	"github.com/rmp/rmp/messaging/internal/firsts"
	"github.com/rmp/rmp/messaging/internal/frame"
)

const (
	// censusSubject carries a question, a table in answer, or a mark. No subscription gets them.
	censusSubject = ReservedPrefix + "census"
	censusAsk     = "?"
	censusMark    = "."

	censusSnapshot  = "subjects"
	censusSaveEvery = 8 << 20 // bytes of log
	censusRetry     = time.Second
	// foundingPosition is that of a group's first view.
	foundingPosition = 1 << frame.IndexBits
)

// census knows which archived subjects a quorum group has ever used. A state machine may start empty only if
// nothing was ever proposed to it, and those who run it may all be away, so every member keeps count. One that
// has missed part of the order asks the others.
type census struct {
	outbox  *outbox
	journal backstage.Journal
	wake    wait.Signal

	mu     sync.Mutex
	table  firsts.Table
	start  uint64 // the table has all that follows this position; 0 while a gap awaits its view
	known  bool   // and all that precedes it
	wanted bool   // another member has asked
}

func (c *census) First(subject string) archive.First {
	c.mu.Lock()
	defer c.mu.Unlock()
	first := c.table.First(subject)
	return archive.First{Known: c.known, Position: first, Full: first == 0 && c.table.Full()}
}

// follow sees each of the ring's events: a packet only after take has seen its messages.
func (c *census) follow(ev *core.Event) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case ev.Kind == core.EventGap:
		c.start, c.known = 0, false
	case c.start == 0 && ev.Kind == core.EventView:
		c.start = position(ev)
		c.known = c.start == foundingPosition
		c.wake.Raise()
		fallthrough
	case settled(ev):
		c.table.Through = endOfPacket(ev.Position)
	}
}

// take sees each run of messages, and reports whether it was the census's own.
func (c *census) take(ev *core.Event, run frame.Run, position uint64) bool {
	own := string(run.Subject) == censusSubject
	if !own && !archived(run.Subject) || !settled(ev) {
		return own
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !own {
		c.table.Note(run.Subject, position)
		return false
	}
	for rest := run.Messages; len(rest) > 0; {
		var data []byte
		if _, data, rest = frame.CutMessage(rest); string(data) == censusAsk && c.known {
			c.wanted = true
			c.wake.Raise()
		} else if table, err := firsts.Decode(data); err == nil {
			c.learn(table)
		}
	}
	return true
}

// learn takes a table that runs from the group's founding, if it reaches this member's own.
func (c *census) learn(past *firsts.Table) {
	if !c.known && c.start != 0 && past.Through >= c.start {
		past.Extend(&c.table)
		c.table, c.known = *past, true
	}
}

// run asks and answers until ctx ends.
func (c *census) run(ctx context.Context) {
	for ctx.Err() == nil {
		c.mu.Lock()
		var say []byte
		var retry <-chan time.Time
		if !c.known && c.start != 0 {
			say, retry = []byte(censusAsk), time.After(censusRetry)
		} else if c.known && c.wanted {
			say = c.table.Encode()
		}
		c.wanted = false
		c.mu.Unlock()
		if say != nil {
			_ = c.say(ctx, say) // whoever lacks an answer asks again
		}
		select {
		case <-c.wake:
		case <-retry:
		case <-ctx.Done():
		}
	}
}

func (c *census) say(ctx context.Context, data []byte) error {
	o, err := c.outbox.put(ctx, &Message{Subject: censusSubject, Data: data}, true)
	if err != nil {
		return err
	}
	return c.outbox.await(ctx, o)
}

// keep rebuilds the table from the disk, and then saves it often enough that the log can be trimmed. If the disk
// fails, the ring reports it.
func (c *census) keep(ctx context.Context) {
	c.recall(ctx)
	for saved := int64(0); c.journal.AwaitWritten(ctx, saved+censusSaveEvery) == nil; {
		saved = c.journal.Written()
		_ = c.say(ctx, []byte(censusMark)) // moves the table on, even if all else is sent at a weaker QoS
		c.mu.Lock()
		through, table := c.table.Through, c.table.Encode()
		if !c.known {
			table = nil
		}
		c.mu.Unlock()
		_ = c.journal.Save(censusSnapshot, lastWholePacket(through), func(w io.Writer) error {
			_, err := w.Write(table)
			return err
		})
	}
}

func (c *census) recall(ctx context.Context) {
	past := new(firsts.Table)
	err := c.journal.Load(censusSnapshot, func(r io.Reader) error {
		saved, err := io.ReadAll(r)
		if err == nil {
			past, err = firsts.Decode(saved)
		}
		return err
	})
	c.mu.Lock()
	start := c.start
	c.mu.Unlock()
	if err != nil {
		return
	}
	past.Through, err = replay(ctx, c.journal, past.Through, start, func(subject []byte, ev *archive.Event) {
		if subject != nil {
			past.Note(subject, ev.Position)
		}
	})
	if err == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.learn(past)
	}
}

// startCensus follows the bus's first view.
func (b *Bus) startCensus() {
	ctx, cancel := context.WithCancel(context.Background())
	c := b.archive.census
	b.running.Go(func() {
		<-b.group.Done()
		cancel()
	})
	b.running.Go(func() { c.run(ctx) })
	if c.journal != nil {
		b.running.Go(func() { c.keep(ctx) })
	}
}
