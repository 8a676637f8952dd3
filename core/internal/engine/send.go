package engine

import (
	"time"

	"github.com/rmp/rmp/core/internal/transport"
	"github.com/rmp/rmp/core/internal/wire"
)

// outbox keeps this process's packets until they are committed and every member has them.
// Its cursors divide it into the accepted, the ordered, the sent and the waiting.
type outbox struct {
	packets                     deque[*packet]
	unaccepted, unordered, next int

	waiting, inFlight int // bytes
	nextSeq           uint32
	unreliableSeq     uint32
	numbered          uint64
	accepted          uint64
	midway            bool // the last packet sent has More, so the next has the same causes
	causalHeld        uint64

	promptAt time.Duration // when a packet last reached everyone in good time
	retryAt  time.Duration
	retries  int
}

const (
	maxPending = 256 // packets in the outbox, apart from requests
	maxWaiting = 128 << 10
	// maxTrain is what one segmented send can carry, with room for sealing.
	maxTrain = 63_000
)

// Message is what Send takes.
type Message struct {
	QoS     wire.QoS
	Handler uint8
	More    bool
	Payload []byte
}

func (e *Engine) stride() int { return e.cfg.Datagram - wire.DataOverhead }

// MaxPayload is the most that Send takes: one train, and a small part of the receive buffer.
func (e *Engine) MaxPayload() int {
	segments := min(maxTrain, e.cfg.Buffer/8) / e.cfg.Datagram
	return min(max(segments, 1), wire.MaxSegments) * e.stride()
}

// CanSend reports whether there is room for Send.
func (e *Engine) CanSend() bool {
	return e.outbox.waiting < maxWaiting && e.outbox.packets.len() < maxPending
}

// AllOrdered reports whether every packet given to Send has its timestamp.
func (e *Engine) AllOrdered() bool { return e.outbox.unordered == e.outbox.packets.end }

// Send copies and queues a packet, and returns its number, which Output.Accepted will
// reach. The caller has checked CanSend and MaxPayload. An unreliable packet has no number.
func (e *Engine) Send(now time.Duration, m Message) uint64 {
	e.setClock(now)
	p := e.pool.newPacket(packetID{})
	e.pool.allocate(p, len(m.Payload), e.stride())
	copy(p.payload, m.Payload)
	p.source, p.qos, p.handler, p.more, p.missing = e.cfg.Addr, m.QoS, m.Handler, m.More, 0
	e.stats.PacketsSent++
	e.stats.BytesSent += uint64(len(m.Payload))
	if m.QoS != wire.Unreliable {
		return e.queue(p)
	}
	if e.active() && e.self.inView {
		e.outbox.unreliableSeq++
		p.id = packetID{e.self.boot, e.outbox.unreliableSeq}
		e.broadcastData(p)
		e.deliverUnreliable(p)
	}
	e.pool.release(p)
	return 0
}

func (e *Engine) queue(p *packet) uint64 {
	o := &e.outbox
	if o.packets.len() == 0 {
		o.promptAt = e.now // a quiet spell is no sign of a queue
	}
	o.numbered++
	p.number = o.numbered
	o.packets.push(p)
	o.waiting += len(p.payload) + overhead
	return p.number
}

// transmit sends what the window allows.
func (e *Engine) transmit() {
	o := &e.outbox
	if o.next == o.packets.end || !e.active() || !e.self.inView {
		return
	}
	limit := min(e.window.size, e.windowLimit())
	for ; o.next < o.packets.end && o.inFlight < limit; o.next++ {
		p := o.packets.at(o.next)
		if p.qos == wire.Causal && !o.midway && !e.causesOrdered(p) {
			return
		}
		if p.request == nil {
			o.midway = p.more
		}
		if o.unordered == o.next {
			e.restartDataTimer()
		}
		p.id, p.sentAt = packetID{e.self.boot, o.nextSeq}, e.now
		o.nextSeq++
		o.waiting -= len(p.payload) + overhead
		o.inFlight += len(p.payload) + overhead
		e.enqueue(p)
		if p.request != nil {
			e.broadcast(e.encodeWhole(p))
			continue
		}
		e.broadcastData(p)
		e.deliverEarly(p)
	}
}

func (e *Engine) encodeWhole(p *packet) transport.Train { return e.encodePart(p, allSegments) }

func (e *Engine) encodePart(p *packet, segments uint64) transport.Train {
	if p.request == nil {
		return e.encodeSegments(p, segments, false)
	}
	out := e.control(wire.TypeListChange)
	out.ListChange = *p.request
	out.ListChange.Boot, out.ListChange.Seq = p.id.boot, p.id.seq
	return e.encode(out)
}

func (e *Engine) restartDataTimer() {
	e.outbox.retries, e.outbox.retryAt = 0, e.now+e.window.rtt.timeout(minDataTimeout, 0)
}

// retransmitData repeats only the last segment sent. Whoever lacks anything before it
// then asks for just that.
func (e *Engine) retransmitData() {
	o := &e.outbox
	if o.unordered == o.next || !e.active() || !e.due(o.retryAt) {
		return
	}
	o.retries++
	o.retryAt = e.now + min(e.window.rtt.timeout(minDataTimeout, o.retries), e.cfg.heartbeat())
	e.wakeAt(o.retryAt)
	for i := o.unordered; i < o.next; i++ {
		o.packets.at(i).resent = true
	}
	if !e.ringLags() {
		e.stats.Timeouts++
		if o.retries == 6 {
			e.window.decrease() // a few timeouts are more often a busy host than a full network
		}
	}
	repeat := func(p *packet) { e.broadcast(e.encodePart(p, 1<<(p.segments()-1))) }
	repeat(o.packets.at(o.next - 1))
	// After a reformation, receivers may lack a packet that they once had, and not know it.
	if o.retries > 1 && o.unordered < o.next-1 {
		repeat(o.packets.at(o.unordered))
	}
	// The answer shows a lost ACK; the lack of a listener shows a dead token site.
	if site := e.memberAt(e.log.tip.token); site != nil {
		e.probe(site)
	}
}

// retireSent moves the outbox's cursors up to the log.
func (e *Engine) retireSent() {
	o := &e.outbox
	for ; o.unordered < o.next && o.packets.at(o.unordered).at != 0; o.unordered++ {
		if p := o.packets.at(o.unordered); !p.resent {
			e.window.rtt.sample(e.now - p.sentAt)
		}
		e.restartDataTimer()
	}
	for ; o.unaccepted < o.unordered; o.unaccepted++ {
		p := o.packets.at(o.unaccepted)
		if p.at > min(e.delivery.at, e.log.settled.at) {
			break
		}
		o.accepted = p.number
	}
	if o.packets.begin == o.next {
		return
	}
	if p := o.packets.front(); (p.at == 0 || p.at > e.log.held) && !e.within(p.sentAt, e.cfg.queueLimit()) {
		p.delayed = true
	}
	if o.packets.begin == o.unaccepted {
		return
	}
	limit := e.windowLimit()
	for o.packets.begin < o.unaccepted && o.packets.front().at <= e.log.held {
		// A queue delays every packet. A busy host delays only some, and sending less would not help.
		p := o.packets.front()
		if !p.delayed {
			o.promptAt = e.now
		}
		e.window.retire(p, limit, !e.within(o.promptAt, e.cfg.doubt()))
		e.dropOldestSent()
	}
}

func (e *Engine) dropOldestSent() {
	p := e.outbox.packets.popFront()
	e.outbox.inFlight -= len(p.payload) + overhead
	e.pool.release(p)
}

// unorderSent takes back the timestamps that a cut removed. The packets go out again
// under the same identifiers.
func (e *Engine) unorderSent() {
	o := &e.outbox
	for i := o.next - 1; i >= o.unaccepted; i-- {
		if p := o.packets.at(i); p.at == 0 || p.at > e.log.tip.at {
			p.at, p.resent, o.unordered = 0, true, min(o.unordered, i)
			if !p.queued {
				e.enqueue(p)
			}
		}
	}
}

// firstUnordered is the sequence number that the ring should expect from this process.
func (e *Engine) firstUnordered() uint32 {
	o := &e.outbox
	for i := o.unordered; i < o.next; i++ {
		if p := o.packets.at(i); p.at == 0 {
			return p.id.seq
		}
	}
	return o.nextSeq
}

// forgetSent drops the packets sent before seq, whose fate can no longer be read from the log.
func (e *Engine) forgetSent(seq uint32) {
	o := &e.outbox
	for o.packets.begin < o.next && before(o.packets.front().id.seq, seq) {
		if o.packets.begin >= o.unaccepted {
			o.accepted = o.packets.front().number
			e.output().Interrupted = true
		}
		e.dequeue(o.packets.front())
		e.dropOldestSent()
	}
	o.unaccepted, o.unordered = max(o.unaccepted, o.packets.begin), max(o.unordered, o.packets.begin)
}
