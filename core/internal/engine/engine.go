// Package engine is the Reliable Multicast Protocol as a pure state machine.
//
// Datagrams, requests, storage completions and the time go in. Advance then does all the
// work that they made possible, and returns what to send, what to deliver and when to
// call it again. The engine has no goroutine, socket, clock or global random source, and
// is not safe for concurrent use.
//
// The log is a sequence of records: ACKs, with the packets that they order, and New Lists.
// Every process, member or not, builds it the same way (orderingq.go, repair.go). A
// process joins by following the log until it is current, then asking for the token.
package engine

import (
	"hash/fnv"
	"time"

	"github.com/rmp/rmp/core/internal/overlay"
	"github.com/rmp/rmp/core/internal/wire"
)

// Engine is one process's part in one ring. Its methods pass inputs to the parts, and run them in turn.
type Engine struct {
	process
	in wire.Packet // the datagram being read
}

// New returns a blank engine that starts looking for its group at now.
func New(cfg Config, now time.Duration) *Engine {
	e := new(Engine)
	e.init(cfg, now)
	return e
}

// NameHash tells one group's control packets from another's.
func NameHash(name string) uint64 {
	h := fnv.New64a()
	h.Write([]byte(name))
	return h.Sum64()
}

// Receive takes one datagram. The engine does not keep it.
func (e *Engine) Receive(now time.Duration, from wire.ProcessID, datagram []byte, multicast bool) {
	if e.err != nil {
		return
	}
	e.setClock(now)
	p := &e.in
	if p.Decode(datagram) != nil {
		e.stats.Malformed++
		return
	}
	switch {
	case p.Type == wire.TypeData:
		e.peers.hearData(from, multicast)
		e.dataQ.receiveData(&p.Data, p.Forward, multicast)
	case p.Type == wire.TypeRelay:
		e.peers.hearData(from, multicast)
		e.dataQ.receiveData(&p.Data, false, multicast)
		e.relay.hear(&p.Data, overlay.Set(p.Onward), multicast)
	case p.Type == wire.TypePing && !p.HasStatus && p.Ping.Name == e.cfg.Name:
		e.pings.answerPing(from, nil, &p.Ping)
	case !p.HasStatus || p.Status.NameHash != e.nameHash || from == e.cfg.Addr || p.Status.Boot == e.self.boot:
		e.stats.Foreign++
	default:
		e.log.adoptStable(p)
		e.receiveControl(e.peers.hear(from, &p.Status, multicast), p, multicast)
	}
}

func (e *Engine) receiveControl(sender *peer, p *wire.Packet, multicast bool) {
	switch p.Type {
	case wire.TypePing:
		e.pings.receivePing(sender, &p.Ping, multicast)
	case wire.TypePingResponse:
		e.pings.receivePingResponse(sender, &p.PingResponse)
	case wire.TypeNACK:
		e.repair.answerNACK(sender, &p.Status, &p.NACK)
	case wire.TypeACK:
		e.log.addACK(sender, p)
	case wire.TypeNewList:
		e.log.addNewList(sender, p)
	case wire.TypeListChange:
		e.lists.receiveListChange(p)
	case wire.TypeRecoveryStart:
		e.reform.receiveRecoveryStart(sender, &p.Status)
	case wire.TypeRecoveryVote:
		e.reform.receiveVote(sender, &p.Status, &p.Recovery)
	case wire.TypeRecoveryAbort:
		e.reform.receiveAbort(&p.Status)
	case wire.TypeConfirm, wire.TypeRecoveryACK:
		// The sender's status is all that these have to say.
	default:
		e.stats.Foreign++
	}
}

// Advance does whatever the inputs so far and the time allow. Call it after each batch
// of inputs, and at the deadline that it returns.
func (e *Engine) Advance(now time.Duration) Output {
	e.setClock(now)
	e.deadline = e.now + e.cfg.heartbeat()
	if e.err == nil {
		e.step()
	}
	return e.out.takeOutput()
}

// maxPassesPerStep bounds the work of a site that passes the token to itself.
const maxPassesPerStep = 64

func (e *Engine) step() {
	e.log.updateOrderingQ()
	e.install.advance()
	if e.now >= e.nextSweep {
		e.sweep()
	} else if !e.liveness.quorum && !e.blank() {
		e.liveness.watchQuorum()
	}
	e.reform.advance()
	e.relay.advance()
	e.chain.advance()
	e.applyReports()
	for passes := 1; ; passes++ {
		e.sender.transmit()
		if !e.token.passOn() {
			break
		}
		e.applyReports()
		if passes == maxPassesPerStep {
			e.wakeAt(e.now)
			break
		}
	}
	e.token.confirmPass()
	e.token.retransmit()
	e.sender.retransmit()
	e.sender.probeMuteSite()
	e.repair.request()
	e.pings.poll()
	e.pings.announce()
	e.reporter.advance()
	e.joining.finishLeaving()
	e.lease.renew()
	e.wakeAt(e.nextSweep)
}

// applyReports draws the consequences of what the members are known to hold.
func (e *Engine) applyReports() {
	if e.blank() {
		return
	}
	e.log.advanceCommit()
	e.settings.adoptFailTimeout()
	e.log.advanceStable()
	e.delivery.attempt()
	e.sender.retireSent()
	e.log.trim()
}

// Boot is this process's name in the list. It can change; its MemberID stays once there is a view.
func (e *Engine) Boot() uint64 { return e.self.boot }

// Group is the group's identity, or 0 while blank.
func (e *Engine) Group() uint64 { return e.group }

// CommittedList is the last committed list, or nil while blank. It must not be changed.
func (e *Engine) CommittedList() *wire.List { return e.log.commit.list }

// Err is why the engine has stopped, or nil while it runs.
func (e *Engine) Err() error { return e.err }

// setClock moves the time on. Time that this process slept through is not held against others.
func (e *Engine) setClock(now time.Duration) {
	if now <= e.now {
		return
	}
	last, late := e.now, now-max(e.deadline, e.now)
	e.now = now
	if e.route.notePause(late); late >= lateReport {
		e.reporter.discountPause(late)
	}
	if late < e.cfg.probeInterval() {
		return
	}
	e.lease.notePause(last)
	for _, p := range e.peers.all {
		postpone(late, &p.heard, &p.heardMulticast, &p.agreed, &p.addedAt, &p.askedForUnicast, &p.aheadSince, &p.slowSince)
	}
	e.liveness.discountPause(late)
	e.reform.discountPause(late)
	e.joining.discountPause(late)
	e.token.discountPause(late)
}

// sweep is the periodic work: at each heartbeat, and more often while anything is in doubt.
func (e *Engine) sweep() {
	e.nextSweep = e.now + e.cfg.heartbeat()
	e.install.noteOtherLog()
	e.paths.watch()
	if e.blank() {
		e.joining.discover()
		return
	}
	e.liveness.watchQuorum()
	e.install.watchRivals()
	if e.inRing() {
		e.liveness.watchRing()
		e.backpressure.watch()
		e.out.watchMulticast()
		e.settings.watch()
		e.voters.askForVote()
	} else {
		e.joining.askToJoin()
	}
	if e.joining.shouldStartAfresh() {
		e.joining.startAfresh()
		return
	}
	e.reform.consider()
	if !e.within(e.pings.heartbeatAt, e.cfg.heartbeat()) {
		e.repair.renewCredit()
		e.pings.heartbeat()
		e.peers.forgetSilent()
	}
	e.sweepBy(e.pings.heartbeatAt + e.cfg.heartbeat())
}
