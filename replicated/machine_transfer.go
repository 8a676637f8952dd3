package replicated

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/rmp/rmp/internal/blocks"
	"github.com/rmp/rmp/internal/link"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/replicated/internal/control"
)

const (
	// transferTimeout is how long the other process may be silent; transferStall, how long it may make no progress.
	transferTimeout = 3 * time.Second
	transferStall   = time.Minute
	// donorPatience is how long a donor waits to reach the position that it was asked for.
	donorPatience = 2 * time.Second
	maxDonations  = 4
)

// fetch replaces the state with another member's, from a position or later. If none gives it, it says why not.
func (m *Machine) fetch(ctx context.Context, start uint64, patience time.Duration) (refusals string, err error) {
	if m.replica.whole {
		start = max(start, m.replica.position+1)
	}
	var reasons []string
	var mismatch error
	members := m.bus.Group().View().Members
	for _, i := range rand.Perm(len(members)) {
		donor := members[i]
		if donor.ID == m.self.ID {
			continue
		}
		refusal, err := m.fetchFrom(ctx, donor, start, patience)
		if refusal == nil {
			return "", err
		}
		if errors.Is(refusal, ErrMismatch) {
			mismatch = refusal
		}
		reasons = append(reasons, fmt.Sprintf("%s: %v", donor.Name, refusal))
	}
	return cmp.Or(strings.Join(reasons, "; "), "there is no other member"), mismatch
}

// fetchFrom tells apart a refusal, after which another member may do, from an error of this replica's own.
func (m *Machine) fetchFrom(ctx context.Context, donor membership.Member, start uint64, patience time.Duration) (refusal, err error) {
	conn, err := m.endpoint.Dial(donor.Addr, m.noticeSubject, link.Options{Timeout: transferTimeout})
	if err != nil {
		return err, nil
	}
	defer conn.Close()
	// A member that offers no service at all says nothing.
	connecting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if conn.Ready(connecting) != nil {
		return errors.New("it does not run the machine, or did not answer"), nil
	}
	in := &transfer{ctx: ctx, conn: conn}
	var answer control.Answer
	switch err := cmp.Or(in.send(&control.Request{Position: start, Kind: m.cfg.Kind}), in.receive(&answer)); {
	case err != nil:
		return err, nil
	case answer.Kind != m.cfg.Kind:
		return fmt.Errorf("%w: %s runs %s, and this member %s", ErrMismatch, donor.Name, answer.Kind, m.cfg.Kind), nil
	case answer.Refusal != "":
		return errors.New(answer.Refusal), nil
	}
	m.await("it is copying the state from " + donor.Name)
	var header *control.Header
	err = blocks.Read(in, func(r io.Reader) (err error) {
		header, err = m.restore(r)
		return err
	})
	if err != nil && (in.err != nil || errors.Is(err, blocks.ErrDamaged)) {
		return fmt.Errorf("the copy failed: %w", err), nil
	} else if err != nil {
		return nil, fmt.Errorf("copy the state from %s: %w", donor.Name, err)
	}
	m.finishRestore(header)
	m.saver.borrowed = true
	m.log.Info("copied the state", "from", donor.Name, "entries", header.Entries)
	return nil, nil
}

func (m *Machine) accept(conn *link.Conn) {
	if !m.spawn(func() { m.donate(conn) }) {
		conn.Close()
	}
}

// donate gives out the state even if it is not current, since the asker may have the log that follows it.
// Whatever goes wrong, the asker sees the connection end, and tries another member.
func (m *Machine) donate(conn *link.Conn) {
	defer conn.Close()
	out := &transfer{ctx: m.life, conn: conn}
	var request control.Request
	if out.receive(&request) != nil {
		return
	}
	defer m.donors.Add(-1)
	answer := &control.Answer{Kind: m.cfg.Kind}
	var s snapshot
	switch {
	case m.donors.Add(1) > maxDonations:
		answer.Refusal = fmt.Sprintf("it is at its limit of %d copies at once", maxDonations)
	case request.Kind == m.cfg.Kind:
		s, answer.Refusal = m.captureFor(request.Position)
	}
	if out.send(answer) == nil && s.state != nil {
		if err := blocks.Write(out, s.write); err != nil && out.err == nil {
			m.log.Error("cannot write a snapshot for another member", "error", err)
		}
	}
	_ = out.within(conn.Flush)
}

func (m *Machine) captureFor(position uint64) (s snapshot, refusal string) {
	ctx, cancel := context.WithTimeout(m.life, donorPatience)
	defer cancel()
	s, ok := m.replica.captureFrom(position)
	if !ok && m.current.Load() && m.Barrier(ctx) == nil {
		s, ok = m.replica.captureFrom(position)
	}
	if !ok {
		return s, "its replica is behind too"
	}
	return s, ""
}

// transfer is a connection as a stream of bytes.
type transfer struct {
	ctx    context.Context
	conn   *link.Conn
	unread []byte
	err    error
}

func (t *transfer) within(step func(context.Context) error) error {
	if t.err == nil {
		ctx, cancel := context.WithTimeout(t.ctx, transferStall)
		defer cancel()
		t.err = step(ctx)
	}
	return t.err
}

func (t *transfer) Write(p []byte) (int, error) {
	if err := t.within(func(ctx context.Context) error { return t.conn.Send(ctx, p) }); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (t *transfer) next() error {
	return t.within(func(ctx context.Context) (err error) {
		t.unread, err = t.conn.Receive(ctx)
		return err
	})
}

func (t *transfer) Read(p []byte) (int, error) {
	for len(t.unread) == 0 {
		if err := t.next(); err != nil {
			return 0, err
		}
	}
	n := copy(p, t.unread)
	t.unread = t.unread[n:]
	return n, nil
}

func (t *transfer) send(message proto.Message) error {
	data, err := proto.Marshal(message)
	if err == nil {
		_, err = t.Write(data)
	}
	return err
}

func (t *transfer) receive(message proto.Message) error {
	if err := t.next(); err != nil {
		return err
	}
	data := t.unread
	t.unread = nil
	return proto.Unmarshal(data, message)
}
