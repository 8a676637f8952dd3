package engine

import (
	"time"

	"github.com/rmp/rmp/core/internal/engine/flow"
	"github.com/rmp/rmp/core/internal/transport"
	"github.com/rmp/rmp/core/internal/wire"
)

// sendQueue keeps this process's packets until they are committed and every member has them.
type sendQueue struct {
	*process
	// Three indexes divide the packets into the accepted, the ordered, the sent and the waiting:
	// packets.begin <= unaccepted <= unordered <= next <= packets.end.
	packets                     deque[*packet]
	unaccepted, unordered, next int

	waiting, inFlight int         // bytes from next on, and before it
	window            flow.Window // limits inFlight
	nextSeq           uint32
	unreliableSeq     uint32
	numbered          uint64 // the number of the last packet queued
	accepted          uint64 // the number of the last one accepted; at most numbered
	held              bool   // the window keeps packets waiting
	midMessage        bool   // the last packet sent has More, so the next has the same causes

	rtt      flow.RTT      // from sending a packet to its ACK
	promptAt time.Duration // when a packet last reached everyone in good time
	retryAt  time.Duration
	retries  int
}

const (
	maxPending = 256 // packets in the queue, apart from requests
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

func (sq *sendQueue) stride() int { return sq.cfg.Datagram - wire.DataOverhead }

// MaxPayload is the most that Send takes: one train, and a small part of the receive buffer.
func (e *Engine) MaxPayload() int {
	segments := min(maxTrain, e.cfg.Buffer/8) / e.cfg.Datagram
	return min(max(segments, 1), wire.MaxSegments) * e.sender.stride()
}

// CanSend reports whether there is room for Send.
func (e *Engine) CanSend() bool {
	return e.sender.waiting < maxWaiting && e.sender.packets.len() < maxPending
}

// AllOrdered reports whether every packet given to Send has its timestamp, and that another member knows it. That
// takes a round trip even at the token site, so a caller can pack what comes meanwhile into one packet.
func (e *Engine) AllOrdered() bool {
	sq := &e.sender
	if sq.unordered < sq.packets.end {
		return false
	}
	return sq.packets.len() == 0 || sq.packets.back().at <= max(e.peers.highestHave, e.log.commit.at) || len(e.peers.ring) == 1
}

// busy reports that earlier packets of this process are ordered, and still on their way.
func (sq *sendQueue) busy() bool { return sq.unaccepted < sq.unordered }

// awaitsWitness reports that a reformation took back the next packet's timestamp. Perhaps nobody could fetch the
// packet, so another member should order it, which shows that it arrives.
func (sq *sendQueue) awaitsWitness() bool {
	return sq.unordered < sq.next && sq.packets.at(sq.unordered).wasCut
}

// Send copies and queues a packet, and returns its number, which Output.Accepted will
// reach. The caller has checked CanSend and MaxPayload. An unreliable packet has no number.
func (e *Engine) Send(now time.Duration, m Message) uint64 {
	e.setClock(now)
	return e.sender.send(m)
}

func (sq *sendQueue) send(m Message) uint64 {
	p := sq.pool.newPacket(packetID{})
	sq.pool.allocate(p, len(m.Payload), sq.paths.stride(len(m.Payload)))
	copy(p.payload, m.Payload)
	p.source, p.qos, p.handler, p.more, p.missing = sq.cfg.Addr, m.QoS, m.Handler, m.More, 0
	sq.stats.PacketsSent++
	sq.stats.BytesSent += uint64(len(m.Payload))
	if m.QoS != wire.Unreliable {
		return sq.queue(p)
	}
	if sq.active() && sq.self.inView {
		sq.unreliableSeq++
		p.id = packetID{sq.self.boot, sq.unreliableSeq}
		sq.out.broadcastData(p)
		sq.delivery.deliverUnreliable(p)
	}
	sq.pool.release(p)
	return 0
}

func (sq *sendQueue) queue(p *packet) uint64 {
	if sq.packets.len() == 0 {
		sq.promptAt = sq.now // a quiet spell is no sign of a queue
	}
	sq.numbered++
	p.number = sq.numbered
	sq.packets.push(p)
	sq.waiting += len(p.payload) + overhead
	return p.number
}

// transmit sends what the window allows.
func (sq *sendQueue) transmit() {
	if sq.next == sq.packets.end || !sq.active() || !sq.self.inView {
		return
	}
	limit := min(sq.window.Size(), sq.windowLimit())
	for ; sq.next < sq.packets.end && sq.inFlight < limit; sq.next++ {
		p := sq.packets.at(sq.next)
		if p.qos == wire.Causal && !sq.midMessage && !sq.delivery.causesOrdered(p) {
			return
		}
		if p.request == nil {
			sq.midMessage = p.more
		}
		if sq.unordered == sq.next {
			sq.restartDataTimer()
		}
		p.id, p.sentAt = packetID{sq.self.boot, sq.nextSeq}, sq.now
		sq.nextSeq++
		sq.waiting -= len(p.payload) + overhead
		sq.inFlight += len(p.payload) + overhead
		sq.dataQ.enqueue(p)
		if p.request != nil {
			sq.out.broadcast(sq.encodeWhole(p))
			continue
		}
		sq.out.broadcastData(p)
		sq.delivery.deliverEarly(p)
	}
	sq.held = sq.next < sq.packets.end
}

// pressed reports that the packet being sent waited for the window or fills it, or follows many bytes that are on their way.
func (sq *sendQueue) pressed() bool {
	bytes := 0
	for i := sq.unaccepted; i < sq.next && bytes < minStream; i++ {
		bytes += len(sq.packets.at(i).payload)
	}
	return sq.held || sq.inFlight >= sq.window.Size() || bytes >= minStream
}

func (sq *sendQueue) encodeWhole(p *packet) transport.Train { return sq.encodePart(p, allSegments) }

func (sq *sendQueue) encodePart(p *packet, segments uint64) transport.Train {
	if p.request == nil {
		return sq.out.encodeSegments(p, segments, false)
	}
	out := sq.out.control(wire.TypeListChange)
	out.ListChange = *p.request
	out.ListChange.Boot, out.ListChange.Seq = p.id.boot, p.id.seq
	return sq.out.encode(out)
}

func (sq *sendQueue) restartDataTimer() {
	sq.retries, sq.retryAt = 0, sq.now+sq.rtt.Timeout(minDataTimeout, 0)
}

// retransmit repeats only the last segment sent. Whoever lacks anything before it
// then asks for just that.
func (sq *sendQueue) retransmit() {
	if sq.unordered == sq.next || !sq.active() || !sq.due(sq.retryAt) {
		return
	}
	sq.retries++
	sq.retryAt = sq.now + min(sq.rtt.Timeout(minDataTimeout, sq.retries), sq.cfg.heartbeat())
	sq.wakeAt(sq.retryAt)
	for i := sq.unordered; i < sq.next; i++ {
		sq.packets.at(i).resent = true
	}
	if !sq.backpressure.ringLags() {
		sq.stats.Timeouts++
		if sq.retries >= 3 {
			sq.paths.suspectRing()
		}
		if sq.retries == 6 {
			sq.window.Decrease() // a few timeouts are more often a busy host than a full network
		}
	}
	repeat := func(p *packet) { sq.out.broadcast(sq.encodePart(p, 1<<(p.segments()-1))) }
	repeat(sq.packets.at(sq.next - 1))
	// After a reformation, receivers may lack a packet that they once had, and not know it.
	if sq.retries > 1 && sq.unordered < sq.next-1 {
		repeat(sq.packets.at(sq.unordered))
	}
	// The answer shows a lost ACK; the lack of a listener shows a dead token site.
	if site := sq.peers.memberAt(sq.log.have.site); site != nil {
		sq.pings.probe(site)
	}
}

// probeMuteSite finds a dead token site before the first timeout, which is long for a process that has yet to time
// a packet. Nothing else is sent by unicast to a site that keeps the token, so nothing else draws "port unreachable".
func (sq *sendQueue) probeMuteSite() {
	if sq.unordered == sq.next || sq.retries > 0 || !sq.active() {
		return
	}
	site := sq.peers.memberAt(sq.log.have.site)
	if site == nil || site == sq.self {
		return
	}
	since := max(sq.packets.at(sq.unordered).sentAt, site.heard)
	// A dying process keeps its socket for a while, so the probe is repeated, at doubling intervals.
	next := func() time.Duration {
		return max(since, site.probedAt) + max(minTokenTimeout, sq.rtt.Longest(), site.probedAt-since)
	}
	if sq.due(next()) {
		sq.pings.probe(site)
		sq.wakeAt(next())
	}
}

// retireSent moves the queue's indexes up to the log.
func (sq *sendQueue) retireSent() {
	for ; sq.unordered < sq.next && sq.packets.at(sq.unordered).at != 0; sq.unordered++ {
		if p := sq.packets.at(sq.unordered); !p.resent {
			sq.rtt.Sample(sq.now - p.sentAt)
		}
		sq.restartDataTimer()
	}
	for ; sq.unaccepted < sq.unordered; sq.unaccepted++ {
		p := sq.packets.at(sq.unaccepted)
		if p.at > min(sq.delivery.at, sq.log.commit.at) {
			break
		}
		sq.accepted = p.number
	}
	if sq.packets.begin == sq.next {
		return
	}
	if p := sq.packets.front(); (p.at == 0 || p.at > sq.log.released) && !sq.within(p.sentAt, sq.chain.delayLimit()) {
		p.delayed = true
	}
	if sq.packets.begin == sq.unaccepted {
		return
	}
	limit := sq.windowLimit()
	for sq.packets.begin < sq.unaccepted && sq.packets.front().at <= sq.log.released {
		// A queue delays every packet. A busy host delays only some, and sending less would not help.
		p := sq.packets.front()
		if !p.delayed {
			sq.promptAt = sq.now
		}
		sq.window.Retire(flow.Sent{Bytes: len(p.payload) + overhead, Segments: p.segments(), Lost: p.lost}, limit, !sq.within(sq.promptAt, sq.cfg.doubt()))
		sq.dropOldestSent()
	}
}

func (sq *sendQueue) dropOldestSent() {
	p := sq.packets.popFront()
	sq.inFlight -= len(p.payload) + overhead
	sq.pool.release(p)
}

// unorderSent takes back the timestamps that a cut removed. The packets go out again
// under the same identifiers.
func (sq *sendQueue) unorderSent() {
	for i := sq.next - 1; i >= sq.unaccepted; i-- {
		if p := sq.packets.at(i); p.at == 0 || p.at > sq.log.have.at {
			p.at, p.resent, p.wasCut, sq.unordered = 0, true, true, min(sq.unordered, i)
			if !p.queued {
				sq.dataQ.enqueue(p)
			}
		}
	}
}

// firstUnordered is the sequence number that the ring should expect from this process.
func (sq *sendQueue) firstUnordered() uint32 {
	for i := sq.unordered; i < sq.next; i++ {
		if p := sq.packets.at(i); p.at == 0 {
			return p.id.seq
		}
	}
	return sq.nextSeq
}

// forgetSent drops the packets sent before seq, whose fate can no longer be read from the log.
func (sq *sendQueue) forgetSent(seq uint32) {
	for sq.packets.begin < sq.next && before(sq.packets.front().id.seq, seq) {
		if sq.packets.begin >= sq.unaccepted {
			sq.accepted = sq.packets.front().number
			sq.out.interrupt()
		}
		sq.dataQ.dequeue(sq.packets.front())
		sq.dropOldestSent()
	}
	sq.unaccepted, sq.unordered = max(sq.unaccepted, sq.packets.begin), max(sq.unordered, sq.packets.begin)
}

// overlooked reports that this process's packets have long waited for a timestamp.
func (sq *sendQueue) overlooked() bool { return sq.unordered < sq.next && sq.retries >= 5 }

func (sq *sendQueue) continueFrom(seq uint32) { sq.nextSeq = seq }

// resendSoon follows a new epoch, whose members may lack what was sent before it.
func (sq *sendQueue) resendSoon() { sq.retries, sq.retryAt = 0, sq.now }

// windowLimit shares the smallest receive buffer among those who are sending.
func (sq *sendQueue) windowLimit() int {
	buffer, senders := sq.cfg.Buffer, 1
	for _, p := range sq.peers.ring {
		if p == sq.self {
			continue
		}
		if p.status.Buffer > 0 {
			buffer = min(buffer, int(p.status.Buffer))
		}
		if sq.within(p.dataAt, sq.cfg.heartbeat()) {
			senders++
		}
	}
	return max(min(buffer/2, flow.MaxWindow)/senders, flow.MinWindow)
}
