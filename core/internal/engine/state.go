package engine

import "github.com/rmp/rmp/core/internal/wire"

// State is one of the thesis's twelve states. It is derived, never stored, so it cannot
// disagree with the log.
type State uint8

const (
	NotInRing State = iota
	JoiningRing
	TokenSite
	PassingToken
	NotTokenSite
	GettingPackets
	LeavingRing
	StartRecovery
	CreatedNewList
	SentVote
	ACKNewList
	AbortRecovery
)

func (s State) String() string {
	return [...]string{
		"NotInRing", "JoiningRing", "TokenSite", "PassingToken", "NotTokenSite", "GettingPackets",
		"LeavingRing", "StartRecovery", "CreatedNewList", "SentVote", "ACKNewList", "AbortRecovery",
	}[s]
}

// State is where the engine stands.
func (e *Engine) State() State {
	switch {
	case e.err != nil || e.cfg.Listener:
		return NotInRing
	case e.reform.leading:
		return StartRecovery
	case e.frozen() && e.now < e.reform.deadline:
		return SentVote
	case e.frozen():
		return AbortRecovery
	case !e.inRing() && e.joining.leaving:
		return LeavingRing
	case !e.inRing():
		return JoiningRing
	case e.opening() && e.namedTokenSite():
		return CreatedNewList
	case e.opening():
		return ACKNewList
	case e.namedTokenSite():
		return TokenSite
	case e.log.frontier.names(e.cfg.Addr):
		return GettingPackets
	case e.token.passing:
		return PassingToken
	}
	return NotTokenSite
}

func (e *Engine) blank() bool  { return e.log.tip.list == nil }
func (e *Engine) open() bool   { return e.founders == 0 }
func (e *Engine) inRing() bool { return e.self.index >= 0 }

// frozen reports that the log may not grow, as a later epoch has been promised.
func (e *Engine) frozen() bool { return e.promised != e.logEpoch }

// active reports that this process may send, and take the token.
func (e *Engine) active() bool { return e.inRing() && !e.frozen() && !e.unstored() }

// opening reports that the log ends with its epoch's first New List.
func (e *Engine) opening() bool { return e.log.tip.at == e.log.tip.list.Opening }

func (e *Engine) role() wire.Role {
	switch {
	case e.cfg.Listener:
		return wire.RoleListener
	case e.blank():
		return wire.RoleBlank
	case e.frozen() || e.unborn() || !e.liveness.quorum && (e.inRing() || e.open() && e.delivery.started):
		return wire.RoleRecovering
	case e.inRing():
		return wire.RoleMember
	}
	return wire.RoleFollower
}

// status is what every control packet says of its sender.
func (e *Engine) status() wire.Status {
	s := wire.Status{
		NameHash: e.nameHash,
		Group:    e.group,
		Boot:     e.self.boot,
		Voter:    e.self.status.Voter,
		Promised: e.promised,
		LogEpoch: e.logEpoch,
		Backlog:  uint32(e.backlog()),
		Buffer:   uint32(e.cfg.Buffer),
		Role:     e.role(),
		Live:     uint8(e.liveness.live),
		Founders: uint8(e.founders),
		Durable:  e.cfg.Durable,
	}
	if e.unstored() {
		// Claim nothing that a crash could take back.
		s.Promised, s.LogEpoch, s.Role = e.disk.stored.Promised, e.disk.stored.LogEpoch, wire.RoleRecovering
		return s
	}
	s.Base, s.Have, s.Synced = e.log.base, e.log.tip.at, e.synced()
	if e.log.settled.epoch != (wire.Epoch{}) {
		s.Commit = e.log.settled.at
	}
	return s
}

// Stats counts what an operator would watch.
type Stats struct {
	PacketsSent, PacketsDelivered uint64
	BytesSent, BytesDelivered     uint64
	SegmentsReceived              uint64
	SegmentsMissed                uint64 // asked for again
	SegmentsRepaired              uint64 // sent again for others
	Timeouts                      uint64 // of data and of token passes
	TokenPasses                   uint64
	Reformations                  uint64
	Malformed, Foreign, Stale     uint64
	Overflow                      uint64 // dropped for want of memory
	Conflicts                     uint64 // other groups heard under this name
}

// Snapshot is the engine's condition at one moment.
type Snapshot struct {
	Stats
	State              State
	Group              uint64
	Founders           int // the group's, once it is found
	Voter              uint64
	Promised, LogEpoch wire.Epoch
	Have, Commit       uint64
	Backlog            int
	Memory             int // bytes of payload held
	Window             int
	VotersHeard        int
	Voters             int
	UnicastPeers       int
	Slow               []string
}

// Snapshot describes the engine.
func (e *Engine) Snapshot() Snapshot {
	s := Snapshot{
		Stats: e.stats, State: e.State(), Group: e.group, Founders: e.founders, Voter: e.self.status.Voter,
		Promised: e.promised, LogEpoch: e.logEpoch, Have: e.log.tip.at, Commit: e.log.settled.at,
		Backlog: e.backlog(), Memory: e.pool.inUse, Window: e.window.size, UnicastPeers: e.unicastPeers(),
	}
	if e.blank() {
		s.VotersHeard, s.Voters = len(e.blankFounders()), e.founders
		return s
	}
	s.VotersHeard, s.Voters = e.votersHeard(e.cfg.FailTimeout), len(e.log.tip.list.Voters)
	for i, p := range e.peers.ring {
		if e.lagging(p) {
			s.Slow = append(s.Slow, e.log.tip.list.Members[i].Name)
		}
	}
	return s
}

// Span is the timestamps of one record.
type Span struct {
	First, Last uint64
	Epoch       wire.Epoch
}

// Committed passes each the committed records that end after t and are still held. With
// Tip, it lets a checker compare logs.
func (e *Engine) Committed(t uint64, each func(Span)) {
	q := &e.log
	if t < q.base && q.baseEpoch != (wire.Epoch{}) {
		each(Span{q.base, q.base, q.baseEpoch})
	}
	for i := q.after(t); i < q.committed; i++ {
		r := q.records.at(i)
		each(Span{r.first, r.last, r.epoch})
	}
}

// Tip is the last list in the log, committed or not, and the end of the log.
func (e *Engine) Tip() (*wire.List, uint64) { return e.log.tip.list, e.log.tip.at }
