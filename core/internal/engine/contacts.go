package engine

import (
	"slices"
	"time"

	"github.com/rmp/rmp/core/internal/transport"
	"github.com/rmp/rmp/core/internal/wire"
)

// contactList holds the addresses at which the group may be found without multicast.
type contactList struct {
	given    []wire.ProcessID
	learned  []contact // oldest first
	soughtAt time.Duration
}

type contact struct {
	addr wire.ProcessID
	at   time.Duration
}

// contactLifetime is how long a lost member is looked for, unless it is a given peer.
const contactLifetime = 10 * time.Minute

// SetPeers replaces the addresses that the user gave.
func (e *Engine) SetPeers(peers []wire.ProcessID) {
	if e.blank() && !slices.Equal(peers, e.contacts.given) {
		e.joining.pingAt, e.joining.startedAt = never, e.now
		e.sweepSoon()
	}
	e.contacts.given = slices.Clone(peers)
}

func (e *Engine) learnContacts(addrs ...wire.ProcessID) {
	c := &e.contacts
	for _, addr := range addrs {
		c.learned = slices.DeleteFunc(c.learned, func(old contact) bool { return old.addr == addr })
		if len(c.learned) == wire.MaxContacts {
			c.learned = slices.Delete(c.learned, 0, 1)
		}
		c.learned = append(c.learned, contact{addr, e.now})
	}
}

// rememberLost keeps looking for failed members, who may have a ring of their own.
func (e *Engine) rememberLost(old, list *wire.List) {
	for i := range old.Members {
		if m := &old.Members[i]; indexOf(list, m.Boot) < 0 {
			e.learnContacts(m.Addr)
		}
	}
}

// outsideContacts lists, once each, the addresses outside the ring where the group may be.
func (e *Engine) outsideContacts() []wire.ProcessID {
	var addrs []wire.ProcessID
	add := func(addr wire.ProcessID) {
		if e.memberAt(addr) == nil && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	for _, addr := range e.contacts.given {
		add(addr)
	}
	for _, c := range e.contacts.learned {
		if e.within(c.at, contactLifetime) {
			add(c.addr)
		}
	}
	for i := 0; !e.blank() && i < len(e.log.tip.list.Voters); i++ {
		add(e.log.tip.list.Voters[i].Addr)
	}
	for _, p := range e.peers.all {
		if e.alive(p, e.cfg.FailTimeout) && p.status.Role != wire.RoleListener {
			add(p.addr)
		}
	}
	return addrs
}

// sendEverywhere trusts no path: it uses multicast, and unicast to every address known.
func (e *Engine) sendEverywhere(t transport.Train) {
	e.multicast(t)
	for _, p := range e.peers.ring {
		e.unicast(p.addr, t)
	}
	for _, addr := range e.outsideContacts() {
		e.unicast(addr, t)
	}
}

// seekOtherRings lets rings of one name meet where multicast does not introduce them.
func (e *Engine) seekOtherRings() {
	if e.within(e.contacts.soughtAt, e.cfg.FailTimeout) {
		return
	}
	e.contacts.soughtAt = e.now
	if addrs := e.outsideContacts(); len(addrs) > 0 {
		t := e.encode(e.ping())
		for _, addr := range addrs {
			e.unicast(addr, t)
		}
	}
}
