package rpc

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/rpc/internal/envelope"
)

// helloGrace is how long a newcomer waits for members that may not run rpc, when nobody can tell it who does.
const helloGrace = 250 * time.Millisecond

// A directory says who serves what, as of the latest position read from the log.
type directory struct {
	// members maps each member that runs rpc to its methods, and those to the position they are served since.
	members map[uint64]map[string]uint64
	greeted bool     // this member's hello has been ordered
	peers   []uint64 // who runs rpc, by the word of a settled member
	settled bool     // every member that runs rpc has been heard
}

func (d *directory) serves(member uint64, method []byte) bool {
	return d.members[member][string(method)] != 0
}

// servers lists the members that serve a method, from the longest serving on.
func (d *directory) servers(method []byte) (ids []uint64) {
	for id := range d.members {
		if d.serves(id, method) {
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, func(a, b uint64) int { return cmp.Compare(d.members[a][string(method)], d.members[b][string(method)]) })
	return ids
}

func (d *directory) record(from uint64, a *envelope.Announce, position uint64) {
	methods := make(map[string]uint64, len(a.Methods))
	for name, since := range a.Methods {
		methods[name] = cmp.Or(since, d.members[from][name], position)
	}
	d.members[from] = methods
}

// unknown refuses a method that nobody serves, and names some that are served.
func (d *directory) unknown(method []byte) *envelope.Result {
	const shown = 10
	served := map[string]uint64{}
	for _, methods := range d.members {
		maps.Copy(served, methods)
	}
	names := slices.Sorted(maps.Keys(served))
	if len(names) > shown {
		names = append(names[:shown], "and "+strconv.Itoa(len(names)-shown)+" more")
	}
	return refusal(NoMethod, "no member serves %q; the group serves %s", method, cmp.Or(strings.Join(names, ", "), "nothing"))
}

// sayHello starts the directory afresh, for a member that has just come or has missed part of the log.
func (n *node) sayHello() {
	n.directory = directory{members: map[uint64]map[string]uint64{}}
	for _, m := range n.methods {
		m.since, m.firstAnnounced = 0, n.announcements+1
	}
	n.announce()
}

func (n *node) announce() {
	d := &n.directory
	a := &envelope.Announce{Methods: map[string]uint64{}, Hello: !d.greeted}
	for name, m := range n.methods {
		a.Methods[name] = m.since
	}
	if d.settled {
		a.Peers = slices.Collect(maps.Keys(d.members))
	}
	n.announcements++
	n.publish(&envelope.Envelope{Seq: n.announcements, Kind: &envelope.Envelope_Announce{Announce: a}})
}

// dateMethods notes where this member's new methods entered the log, and says so: a newcomer that missed their
// first announcement has had to guess, and all must agree on who has served a method longest.
func (n *node) dateMethods(announcement uint64) {
	dated := false
	for _, m := range n.methods {
		if m.since == 0 && m.firstAnnounced <= announcement {
			m.since, dated = n.position, true
		}
	}
	if dated {
		n.announce()
	}
}

// announced reports whether the log has caught up with what this member serves.
func (n *node) announced() bool {
	known, heard := n.directory.members[n.id]
	return heard && maps.EqualFunc(known, n.methods, func(uint64, *method) bool { return true })
}

func (n *node) onAnnounce(from uint64, a *envelope.Announce) {
	d := &n.directory
	_, heard := d.members[from]
	d.record(from, a, n.position)
	if !heard {
		n.shareContacts()
	}
	switch {
	case a.Hello && from != n.id:
		n.announce()
		n.askAgain(from)
	case a.Hello && !d.greeted:
		d.greeted = true
		n.settleAfterGrace()
	case len(a.Peers) > 0:
		d.peers = a.Peers
	}
	n.settleIfAllHeard()
}

func (n *node) settleIfAllHeard() {
	d := &n.directory
	if !d.greeted || d.settled {
		return
	}
	missing := func(m membership.Member) bool {
		_, heard := d.members[uint64(m.ID)]
		return !heard && (d.peers == nil || slices.Contains(d.peers, uint64(m.ID)))
	}
	if !slices.ContainsFunc(n.view.Members, missing) {
		n.settle()
	}
}

// settleAfterGrace ends the wait with a barrier, so that a stall of the ring cannot cut it short.
func (n *node) settleAfterGrace() {
	if n.grace != nil {
		n.grace.Stop()
	}
	n.grace = time.AfterFunc(helloGrace, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if d := &n.directory; !d.settled {
			n.afterBarrier(func() {
				if d.greeted && d.peers == nil {
					n.settle()
				}
			})
		}
	})
}

func (n *node) settle() {
	n.directory.settled = true
	n.routeParked()
}
