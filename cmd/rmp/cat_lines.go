package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/messaging"
)

// pipeChunk is how much cat reads or writes in one system call.
const pipeChunk = 256 << 10

// lineSender publishes each line of its input, without the newline.
type lineSender struct {
	bus     *messaging.Bus
	message messaging.Message
	lines   atomic.Uint64 // that have been published
	// busy is full while lines that have been read are being published, and after finish.
	busy chan struct{}
}

func newLineSender(bus *messaging.Bus, template messaging.Message) *lineSender {
	return &lineSender{bus: bus, message: template, busy: make(chan struct{}, 1)}
}

func (s *lineSender) send(ctx context.Context, in io.Reader) error {
	buffer := make([]byte, 0, pipeChunk)
	for {
		if len(buffer) == cap(buffer) {
			buffer = slices.Grow(buffer, min(len(buffer), messaging.MaxData+1-len(buffer)))
		}
		partial := len(buffer)
		n, err := in.Read(buffer[partial:min(cap(buffer), partial+pipeChunk)])
		buffer = buffer[:partial+n]
		ended := errors.Is(err, io.EOF)
		if err != nil && !ended {
			return err
		}
		whole := len(buffer)
		if !ended {
			if whole = bytes.LastIndexByte(buffer[partial:], '\n') + 1; whole > 0 {
				whole += partial
			}
		}
		if whole > 0 {
			if err := s.publish(ctx, buffer[:whole]); err != nil {
				return err
			}
			buffer = buffer[:copy(buffer, buffer[whole:])]
		}
		if len(buffer) > messaging.MaxData {
			return fmt.Errorf("line %d is over the limit of %d MiB; rmp send takes files of any size", s.lines.Load()+1, messaging.MaxData>>20)
		}
		if ended {
			return nil
		}
	}
}

func (s *lineSender) publish(ctx context.Context, lines []byte) error {
	s.busy <- struct{}{}
	defer func() { <-s.busy }()
	for line := range bytes.Lines(lines) {
		if s.message.Data = line; line[len(line)-1] == '\n' {
			s.message.Data = line[:len(line)-1]
		}
		if err := s.bus.PublishMessage(ctx, s.message); err != nil {
			return fmt.Errorf("line %d: %w", s.lines.Load()+1, err)
		}
		s.lines.Add(1)
	}
	return nil
}

// finish waits for the lines in hand to be published, and lets no more follow.
func (s *lineSender) finish(ctx context.Context) {
	select {
	case s.busy <- struct{}{}:
	case <-ctx.Done():
	}
}

// linePrinter writes a subscription's events as lines.
type linePrinter struct {
	out       io.Writer
	json      bool
	log       hclog.Logger
	self      core.MemberID
	positions bool
	senders   bool // and subjects, before the data
	count     uint // of messages to print; 0 for no limit
	// gathered is closed at the first view of wait members. It goes by the subscription, which
	// skips no view, however soon a member leaves again.
	wait        uint
	gathered    chan<- struct{}
	presentView uint64 // views before this one are past ones, from --after

	printed uint
	own     atomic.Uint64 // how many of them this member sent
	pending []byte
}

// print returns nil when the count is reached.
func (p *linePrinter) print(sub *messaging.Subscription) error {
	for event, err := range sub.Events(context.Background()) {
		if err != nil {
			return errors.Join(err, p.flush())
		}
		if event.Kind == messaging.EventMessage {
			if p.addMessage(&event); event.Sender.ID == p.self {
				p.own.Add(1)
			}
			if p.printed++; p.printed == p.count {
				break
			}
		} else {
			p.addNotice(&event)
		}
		if event.EndOfBatch || len(p.pending) >= pipeChunk {
			if err := p.flush(); err != nil {
				return err
			}
		}
	}
	return p.flush()
}

func (p *linePrinter) flush() error {
	if len(p.pending) == 0 {
		return nil
	}
	_, err := p.out.Write(p.pending)
	if p.pending = p.pending[:0]; cap(p.pending) > 4*pipeChunk {
		p.pending = nil // one huge line is no reason to stay huge
	}
	return err
}

func (p *linePrinter) addMessage(event *messaging.Event) {
	if !p.json {
		if p.positions {
			p.pending = append(strconv.AppendUint(p.pending, event.Position, 10), '\t')
		}
		data := event.Data
		if p.senders {
			p.pending = append(append(p.pending, event.Sender.Name...), '\t')
			p.pending = append(append(p.pending, event.Subject...), '\t')
			data = bytes.TrimSuffix(data, []byte("\n"))
		}
		p.pending = append(append(p.pending, data...), '\n')
		return
	}
	line := append(p.pending, `{"type":"message","from":`...)
	line = append(appendJSONString(line, []byte(event.Sender.Name)), `,"subject":`...)
	line = append(appendJSONString(line, []byte(event.Subject)), ',')
	if p.positions {
		line = append(strconv.AppendUint(append(line, `"position":`...), event.Position, 10), ',')
	}
	p.pending = append(appendJSONData(line, event.Data), "}\n"...)
}

func (p *linePrinter) completesGathering(view *core.View) bool {
	return p.gathered != nil && view.ID >= p.presentView && uint(len(view.Members)) >= p.wait
}

func (p *linePrinter) addNotice(event *messaging.Event) {
	switch {
	case event.Kind == messaging.EventGap && (p.printed > 0 || p.presentView > 0):
		p.log.Warn("messages may have been missed here", "after_line", p.printed)
	case event.Kind == messaging.EventViolation:
		p.log.Warn("a failure took back a message that was printed here; --qos majority prevents this")
	case event.Kind == messaging.EventView && p.completesGathering(event.View):
		close(p.gathered)
		p.gathered = nil
	}
	if !p.json {
		return
	}
	line := fmt.Appendf(p.pending, `{"type":"%v"`, event.Kind)
	if event.Kind == messaging.EventView {
		line = fmt.Appendf(line, `,"id":%d,"members":[`, event.View.ID)
		for i, name := range event.View.Names() {
			if i > 0 {
				line = append(line, ',')
			}
			line = appendJSONString(line, []byte(name))
		}
		line = fmt.Appendf(line, `],"reason":"%v"`, event.View.Reason)
	}
	if event.Abandoned {
		line = append(line, `,"abandoned":true`...)
	}
	p.pending = append(line, "}\n"...)
}
