package core

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/core/internal/wire"
)

// MemberID identifies a member from when it joins until it stops. A restarted process
// has a new one. It is never 0.
type MemberID uint64

func memberID(boot uint64) MemberID { return MemberID(engine.MemberID(boot)) }

// String gives the ID in hexadecimal.
func (id MemberID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// Member is one process in a view.
type Member struct {
	ID   MemberID
	Name string
	Addr netip.AddrPort
	Meta string
}

func memberOf(m *wire.Member) Member {
	return Member{ID: memberID(m.Boot), Name: m.Name, Addr: m.Addr.AddrPort(), Meta: m.Meta}
}

// Reason says why a view replaced the one before.
type Reason uint8

// The reasons for a view.
const (
	ReasonFounded = Reason(wire.CauseFounded)
	ReasonJoin    = Reason(wire.CauseJoin)
	ReasonLeave   = Reason(wire.CauseLeave)
	ReasonFailure = Reason(wire.CauseFailure)
	ReasonEvicted = Reason(wire.CauseEvicted)
	ReasonSlow    = Reason(wire.CauseSlow)
)

// String gives "founded", "join", "leave", "failure", "evicted" or "slow".
func (r Reason) String() string { return wire.Cause(r).String() }

// View is who is in a group at one point in its order. Views are shared and never change:
// keep one as long as you like, and do not modify it.
type View struct {
	// ID rises with each view of one group.
	ID uint64
	// Members are in ring order, which is the same for everyone.
	Members []Member
	Reason  Reason
}

func viewOf(list *wire.List) *View {
	v := &View{ID: list.View, Reason: Reason(list.Cause), Members: make([]Member, len(list.Members))}
	for i := range list.Members {
		v.Members[i] = memberOf(&list.Members[i])
	}
	return v
}

// Member finds a member by its ID.
func (v *View) Member(id MemberID) (Member, bool) {
	i := slices.IndexFunc(v.Members, func(m Member) bool { return m.ID == id })
	if i < 0 {
		return Member{}, false
	}
	return v.Members[i], true
}

// Names lists the members' names, in ring order.
func (v *View) Names() []string {
	names := make([]string, len(v.Members))
	for i := range v.Members {
		names[i] = v.Members[i].Name
	}
	return names
}

// viewCache converts lists to views. Lists also change for locks, and the view then stays.
type viewCache struct {
	list *wire.List
	view *View
}

func (c *viewCache) of(list *wire.List) *View {
	if list != c.list {
		sameMember := func(a, b wire.Member) bool { return a.Boot == b.Boot }
		if c.list == nil || c.list.View != list.View || !slices.EqualFunc(c.list.Members, list.Members, sameMember) {
			c.view = viewOf(list)
		}
		c.list = list
	}
	return c.view
}

// indexOf is the place in list of the member with this boot, or -1.
func indexOf(list *wire.List, boot uint64) int {
	for i := range list.Members {
		if list.Members[i].Boot == boot {
			return i
		}
	}
	return -1
}

// holderOf is the place in list of a lock's holder, or -1, and the fence of its grant.
func holderOf(list *wire.List, lock uint8) (index int, fence uint64) {
	for _, held := range list.Locks {
		if held.Number == lock {
			return int(held.Holder), held.Fence
		}
	}
	return -1, 0
}
