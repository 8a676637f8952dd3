package bridge

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/nats-io/nats.go"

	"github.com/rmp/rmp/bridge/internal/header"
	"github.com/rmp/rmp/bridge/internal/pending"
	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/messaging"
)

var errUnordered = fmt.Errorf("JetStream takes only messages with a place in the order: %v QoS or above", core.Causal)

// outbound chooses the group's messages that go to NATS. Only readLog's goroutine uses it.
type outbound struct {
	*Bridge
	// The last subject and its name in NATS, which is empty if it has none.
	subject, renamed string
	// msg is reused for every message without a header, so that forwarding does not allocate.
	msg        nats.Msg
	origin     []string
	originText []byte
}

func newOutbound(b *Bridge) *outbound {
	o := &outbound{Bridge: b, origin: []string{""}}
	o.msg.Header = nats.Header{header.Origin: o.origin}
	return o
}

// destination is a message's subject in NATS, or empty if it stays in the group.
func (o *outbound) destination(ev *messaging.Event) string {
	if ev.Handler != 0 || ev.Fence != 0 && ev.Header.Get(header.Imported) != "" {
		return ""
	}
	if ev.Subject != o.subject {
		o.subject, o.renamed = ev.Subject, o.rename(ev.Subject)
	}
	return o.renamed
}

func (o *outbound) rename(subject string) string {
	for i := range o.cfg.exports {
		renamed, ok := o.cfg.exports[i].Apply(subject)
		if ok && (i < len(o.cfg.Export) || allows(o.cfg.Allow.Subscribe, subject)) {
			return renamed
		}
	}
	return ""
}

// forward publishes to core NATS. The last control message before this one in the log decides
// which bridge does so. Every bridge reads the same log, so no two bridges ever forward the same message.
func (o *outbound) forward(ev *messaging.Event) {
	if t := o.term.Load(); t == nil || t.lock.Fence() != o.activeFence.Load() {
		return
	}
	subject := o.destination(ev)
	if subject == "" {
		return
	}
	msg := &o.msg
	if ev.Header.IsZero() {
		msg.Subject, msg.Data = subject, ev.Data
		o.originText = header.AppendOrigin(o.originText[:0], ev.Position, o.cfg.Prefix, ev.Sender.Name)
		o.origin[0] = unsafe.String(&o.originText[0], len(o.originText)) // PublishMsg keeps nothing
	} else {
		msg = o.toNATS(subject, &ev.Message, ev.Sender.Name, ev.Position)
	}
	switch err := o.nc.PublishMsg(msg); {
	case err == nil:
		o.counters.out.Add(1)
	case errors.Is(err, nats.ErrMaxPayload):
		o.refuse(ev.Subject, o.tooLarge(len(ev.Data)))
	default:
		o.drop(1, err)
	}
}

// enqueue puts a message in the pending queue, from which the active bridge writes to JetStream.
func (o *outbound) enqueue(ev *messaging.Event) {
	subject := o.destination(ev)
	switch {
	case !ev.QoS.AtLeast(core.Causal):
		if subject != "" {
			o.refuse(ev.Subject, errUnordered)
		}
	case subject == "":
		o.pending.Skip(ev.Position)
	default:
		entry := pending.Entry{Position: ev.Position, Sender: ev.Sender, Message: ev.Clone()}
		entry.Subject = subject
		if o.pending.Add(o.running, entry) {
			o.warn(&o.counters.dropLog, "the buffer for JetStream is full; dropping its oldest messages", "limit", o.cfg.Buffer)
		}
	}
}

func (b *Bridge) toNATS(subject string, m *messaging.Message, sender string, position uint64) *nats.Msg {
	msg := newMessage(subject, m.Header, m.Data)
	msg.Header.Set(header.Origin, header.FormatOrigin(position, b.cfg.Prefix, sender))
	return msg
}

func newMessage(subject string, h messaging.Header, data []byte) *nats.Msg {
	msg := &nats.Msg{Subject: subject, Header: nats.Header{}, Data: data}
	header.ToNATS(msg.Header, h)
	return msg
}

func (b *Bridge) tooLarge(size int) error {
	return fmt.Errorf("%w: %d bytes and a header, and the NATS server's max_payload is %d", messaging.ErrTooLarge, size, b.nc.MaxPayload())
}
