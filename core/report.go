package core

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/rmp/rmp/core/internal/wire"
)

// Report is a group as [Port.Survey] found it. The member that is furthest on supplies
// what concerns the whole group.
type Report struct {
	// View is empty, not nil, if only founders that still wait for others answered.
	View *View
	// GroupID, Epoch and Committed are as in [Stats].
	GroupID, Epoch, Committed uint64
	// Founders is 0 for an open group.
	Founders int
	// Members has an entry for each member of View, in its order.
	Members []MemberReport
	// Others are processes that answered and are not in View, by address: waiting founders,
	// joiners, or members of another group of the same name. They have no Name.
	Others []MemberReport
	Voters []VoterReport
	Locks  []LockStatus
	// Token is the member that last held the token, or 0 if that is not known.
	Token MemberID
	TTL   int
}

// MemberReport is what one process said of itself.
type MemberReport struct {
	Member
	// Multicast reports whether the member is set up to use multicast.
	Multicast bool
	// Answered is false for a silent member. Its State is then "silent", and the rest is zero.
	Answered bool
	// State is "member", "recovering", "follower" (catching up, to join), "blank" (yet to
	// find or found a group) or "listener".
	State   string
	GroupID uint64
	// Lag is how many positions it lacks of what the group had committed. Members answer at
	// different moments, so a busy group always shows a little.
	Lag uint64
	// Backlog is how many bytes wait for its application.
	Backlog int
	// Loss is the share of data datagrams, from 0 to 1, that it has had to ask for again,
	// as worked out from the two counters.
	Loss                             float64
	SegmentsReceived, SegmentsMissed uint64
	// UnicastPeers is how many members it reaches by unicast.
	UnicastPeers int
}

// VoterReport is one of those whose majority decides. A failed member stays a voter for a while.
type VoterReport struct {
	Name     string
	Addr     netip.AddrPort
	Answered bool
}

// best is the answer with the latest list, or nil if none has one.
func (heard answers) best() (best *answer) {
	for _, a := range heard {
		if len(a.List.Members) > 0 && (best == nil || a.ahead(best)) {
			best = a
		}
	}
	return best
}

func (a *answer) ahead(b *answer) bool {
	order := cmp.Or(a.status.LogEpoch.Compare(b.status.LogEpoch), cmp.Compare(a.status.Have, b.status.Have))
	return order > 0 || order == 0 && b.Token.IsZero()
}

// from is a member's answer, and not that of a later process at its address.
func (heard answers) from(m *wire.Member) *answer {
	if a := heard[m.Addr.AddrPort()]; a != nil && memberID(a.status.Boot) == memberID(m.Boot) {
		return a
	}
	return nil
}

func (heard answers) complete() bool {
	best := heard.best()
	return best != nil && !slices.ContainsFunc(best.List.Members, func(m wire.Member) bool { return heard[m.Addr.AddrPort()] == nil })
}

func (heard answers) report() *Report {
	r := &Report{View: &View{}}
	if best := heard.best(); best != nil {
		r.describeGroup(best, heard)
	}
	for addr, a := range heard {
		id := memberID(a.status.Boot)
		if _, listed := r.View.Member(id); !listed {
			r.Others = append(r.Others, r.describeProcess(Member{ID: id, Addr: addr}, a))
		}
		if r.GroupID == 0 {
			r.Founders = max(r.Founders, int(a.status.Founders))
		}
	}
	slices.SortFunc(r.Others, func(a, b MemberReport) int { return a.Addr.Compare(b.Addr) })
	return r
}

func (r *Report) describeGroup(best *answer, heard answers) {
	list := &best.List
	r.View, r.Locks, r.TTL = viewOf(list), locksOf(list), int(list.TTL)
	r.GroupID, r.Epoch, r.Committed = best.status.Group, best.status.LogEpoch.Counter, best.status.Commit
	r.Founders = int(best.status.Founders)
	for i := range list.Members {
		m := &list.Members[i]
		member := r.describeProcess(r.View.Members[i], heard.from(m))
		member.Multicast = m.Multicast
		r.Members = append(r.Members, member)
		if m.Addr == best.Token {
			r.Token = member.ID
		}
	}
	for _, voter := range list.Voters {
		a := heard[voter.Addr.AddrPort()]
		r.Voters = append(r.Voters, VoterReport{voter.Name, voter.Addr.AddrPort(), a != nil && a.status.Voter == voter.ID})
	}
}

func (r *Report) describeProcess(member Member, a *answer) MemberReport {
	if a == nil {
		return MemberReport{Member: member, State: "silent"}
	}
	m := MemberReport{
		Member: member, Answered: true, State: a.status.Role.String(), GroupID: a.status.Group,
		Backlog: int(a.status.Backlog), UnicastPeers: int(a.Unicast),
		SegmentsReceived: a.Received, SegmentsMissed: a.Missed,
	}
	if a.Missed > 0 {
		m.Loss = float64(a.Missed) / float64(max(a.Received, a.Missed))
	}
	if m.GroupID == r.GroupID {
		m.Lag = r.Committed - min(a.status.Have, r.Committed)
	}
	return m
}
