package machine

import (
	"context"
	"runtime"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/rmp/rmp/replicated/internal/machine/control"
)

const (
	// resendInterval is how long something may be overdue before it is sent again. The ring loses a member's
	// messages only along with its place in the order, which it is told of, so this is a last resort.
	resendInterval = time.Second
	goodbyeTimeout = 100 * time.Millisecond
)

// sendRound is why the sender woke.
type sendRound uint8

const (
	onDemand sendRound = iota
	onTimer
	afterCatchUp // what was sent before may be lost
)

// send publishes whatever has gathered since it last woke. It holds back while there is no majority, so that a
// proposal that waits in vain is known not to have been applied.
func (m *Machine) send() {
	timer := time.NewTicker(resendInterval)
	defer timer.Stop()
	group := m.bus.Group()
	var chunks [][]byte
	for status := group.Status(); ; {
		round := onDemand
		select {
		case <-m.wake:
		case <-timer.C:
			round = onTimer
		case <-status.Changed:
			status = group.Status()
		case <-m.life.Done():
			return
		}
		if !status.Quorum || !m.current.Load() {
			continue
		}
		runtime.Gosched() // callers that the last batch woke can still join this one
		chunks, round = m.proposer.take(chunks[:0], round)
		for _, chunk := range chunks {
			_ = m.bus.Publish(m.life, m.chunkSubject, chunk) // it fails only as the machine stops
		}
		clear(chunks)
		for _, notice := range m.notices.take(round) {
			_ = m.publishNotice(m.life, notice)
		}
	}
}

// notify has the sender publish a notice.
func (m *Machine) notify(n *control.Notice) {
	m.notices.add(n)
	m.wake.Raise()
}

func (m *Machine) publishNotice(ctx context.Context, n *control.Notice) error {
	data, err := proto.Marshal(n)
	if err != nil {
		return err
	}
	return m.bus.Publish(ctx, m.noticeSubject, data)
}

func (m *Machine) sayGoodbye() {
	ctx, cancel := context.WithTimeout(context.Background(), goodbyeTimeout)
	defer cancel()
	_ = m.publishNotice(ctx, &control.Notice{Type: control.Notice_TYPE_GOODBYE}) // the others only report without it
}
