package engine

import (
	"fmt"

	"github.com/rmp/rmp/core/internal/wire"
)

// EventKind tells events apart.
type EventKind uint8

const (
	EventPacket    EventKind = iota + 1
	EventView                // the members changed
	EventGap                 // part of the log was missed; a view follows
	EventViolation           // something delivered here may not be delivered elsewhere
)

// Event is one thing for the application, in order.
type Event struct {
	Kind     EventKind
	Position uint64     // the timestamp; 0 for a packet delivered ahead of the total order
	List     *wire.List // in force at the event; must not be changed

	Source  uint64 // boot
	QoS     wire.QoS
	Handler uint8
	More    bool
	Payload []byte // valid until Release
	Number  uint64 // what Send returned, for this process's own packet

	Abandoned bool // of a gap: the group never had some of what was delivered here

	packet *packet
	cost   int
}

type deliveryState struct {
	next    int    // index of the record to deliver next
	within  int    // how many of its packets have been delivered
	at      uint64 // everything up to this timestamp has been delivered
	list    *wire.List
	started bool // the application has had its first view
	midway  bool // a message of this process is part delivered
	muted   bool // the application is leaving, and has stopped reading
	backlog int
}

// Release says that the application is done with an event.
func (e *Engine) Release(ev *Event) {
	e.delivery.backlog -= ev.cost
	if ev.packet != nil {
		e.pool.release(ev.packet)
	}
}

func (e *Engine) backlog() int {
	unread, unsynced := e.delivery.backlog, 0
	if e.delivery.muted {
		unread = 0
	}
	if e.cfg.Durable {
		unsynced = e.log.costFrom(e.log.after(e.synced()))
	}
	return max(unread, unsynced)
}

// stalledFollower reports that the log must wait for the application. A member's backlog
// stops the ring instead.
func (e *Engine) stalledFollower() bool { return !e.inRing() && e.backlog() >= e.cfg.Backlog }

func (e *Engine) emit(ev Event) {
	if !e.delivery.started || e.delivery.muted || e.err != nil {
		return
	}
	ev.List, ev.cost = e.delivery.list, overhead
	if ev.packet != nil {
		ev.packet.refs++
		ev.cost = ev.packet.cost()
	} else if ev.Kind == EventView {
		ev.cost = listCost(ev.List)
	}
	e.delivery.backlog += ev.cost
	o := e.output()
	o.Events = append(o.Events, ev)
}

func (p *packet) event(position uint64) Event {
	return Event{
		Kind: EventPacket, Position: position, Source: p.id.boot, QoS: p.qos,
		Handler: p.handler, More: p.more, Payload: p.payload, Number: p.number,
	}
}

func (e *Engine) deliver(p *packet, position uint64) {
	p.delivered = true
	e.stats.PacketsDelivered++
	e.stats.BytesDelivered += uint64(len(p.payload))
	ev := p.event(position)
	ev.packet = p
	e.emit(ev)
}

// attemptDelivery is the thesis's Attempt-Packet-Delivery.
func (e *Engine) attemptDelivery() {
	d := &e.delivery
	for ; d.next < e.log.records.end; d.next, d.within = d.next+1, 0 {
		r := e.log.records.at(d.next)
		if r.change != nil {
			if d.next >= e.log.committed {
				return
			}
			e.deliverList(&r.change.List, r.last)
			e.passSource(r.change.Requester, r.change.Seq)
		}
		for ; d.within < len(r.packets); d.within++ {
			p := r.packets[d.within]
			if !e.resilient(p.qos, p.at) {
				return
			}
			if !p.delivered {
				e.deliver(p, p.at)
			}
			if d.at = p.at; p.id.boot == e.self.boot {
				d.midway = p.more
			}
			e.passSource(p.id.boot, p.id.seq)
		}
		d.at = r.last
	}
}

func (e *Engine) deliverList(list *wire.List, position uint64) {
	d := &e.delivery
	old, wasStarted := d.list, d.started
	wasIn, isIn := indexOf(old, e.self.boot) >= 0, indexOf(list, e.self.boot) >= 0
	d.list = list
	d.started = d.started || isIn || e.cfg.Listener && len(list.Members) > 0
	if old != nil && old.View == list.View && wasStarted == d.started {
		return
	}
	if old != nil && list.MembersRemoved == list.At && (e.dropUnorderable() || e.strandsEarlyPackets(list)) {
		e.emit(Event{Kind: EventViolation})
	}
	e.emit(Event{Kind: EventView, Position: position})
	e.trackSources(list, isIn)
	if d.started {
		e.inform("new view", "id", list.View, "reason", list.Cause.String(), "members", memberNames(list),
			"joined", memberNames(list, old), "gone", memberNames(old, list))
	}
	if list.Cause == wire.CauseFailure && e.open() && old != nil {
		e.rememberLost(old, list)
	}
	if wasIn && !isIn && !e.joining.leaving {
		// The rest is sent again on return, but the others drop a message that was begun.
		o := e.output()
		o.Interrupted, d.midway = o.Interrupted || d.midway, false
		switch list.Cause {
		case wire.CauseEvicted:
			e.stop(ErrEvicted)
		case wire.CauseSlow:
			e.stop(fmt.Errorf("%w: this member fell too far behind in reading for %v", ErrEvicted, e.cfg.SlowTimeout))
		}
	}
}

// memberNames lists the members of l that are in none of the others.
func memberNames(l *wire.List, except ...*wire.List) []string {
	names := []string{}
	for i := 0; l != nil && i < len(l.Members); i++ {
		if len(except) == 0 || indexOf(except[0], l.Members[i].Boot) < 0 {
			names = append(names, l.Members[i].Name)
		}
	}
	return names
}

// undeliver steps back to the record at index i, which is about to be cut.
func (e *Engine) undeliver(i int) {
	d := &e.delivery
	if d.next < i {
		return
	}
	violated := d.within > 0
	for j := i; j < d.next; j++ {
		violated = violated || len(e.log.records.at(j).packets) > 0
	}
	if violated {
		e.emit(Event{Kind: EventViolation})
	}
	d.next, d.within, d.at = i, 0, e.log.records.at(i).first-1
}
