package wire

// Type is the kind of a packet.
type Type uint8

const (
	TypeData Type = iota + 1
	TypeACK
	TypeConfirm
	TypeNACK
	TypeNewList
	TypeListChange
	TypeRecoveryStart
	TypeRecoveryVote
	TypeRecoveryACK
	TypeRecoveryAbort
	TypeNonMemberData
	TypeNonMemberACK
	TypePing
	TypePingResponse
)

// QoS is a packet's quality of service. 6 to 29 are K Resilient, with K = QoS-5.
type QoS uint8

const (
	Unreliable QoS = iota + 1
	Unordered
	SourceOrdered
	Causal
	TotallyOrdered
	MajorityResilient QoS = 30
	TotallyResilient  QoS = 31
)

// Limits that Decode enforces.
const (
	MaxPayload  = 1 << 16 // bytes in all the segments of one Data packet
	MaxSegments = 64
	MaxName     = 64 // bytes in a group's or a member's name
	MaxMeta     = 512
	MaxMembers  = 64
	MaxVoters   = 96
	MaxContacts = 64
	MaxReason   = 200
	Handlers    = 6 // locks 1 to 6
)

// Minimum sizes other than a plain number.
const (
	MinSizeMajority = 254
	MinSizeAll      = 255
)

// ProcessID is a process's IPv4 address and UDP port.
type ProcessID struct {
	IP   [4]byte
	Port uint16
}

// RingID names one token list.
type RingID struct {
	Origin  ProcessID
	Counter uint32
}

// Epoch names one reformation, and the log that follows it.
type Epoch struct {
	Counter uint64
	Site    uint64 // boot of the reform site
}

// Packet is any packet. Only the body that Type names is meaningful.
type Packet struct {
	Type    Type
	Forward bool
	Ring    RingID

	HasStatus bool
	Status    Status

	Data          Data
	ACK           ACK
	Confirm       Confirm
	NACK          NACK
	NewList       NewList
	ListChange    ListChange
	Recovery      Recovery // Start, Vote, ACK New List and Abort
	NonMemberData NonMemberData
	NonMemberACK  NonMemberACK
	Ping          Ping
	PingResponse  PingResponse
}

// Role is what a process is to its group.
type Role uint8

const (
	RoleBlank      Role = iota + 1 // has no log yet
	RoleFollower                   // has a log, and is outside the ring
	RoleMember                     // passes the token
	RoleRecovering                 // has promised an epoch that it has not installed
	RoleListener
)

// Status is the option in which the sender of a control packet describes itself.
type Status struct {
	NameHash uint64 // of the group's name
	Group    uint64 // identity; 0 while blank
	Boot     uint64 // new each time the process starts
	Voter    uint64 // incarnation: lasts as long as the process's state
	Promised Epoch
	LogEpoch Epoch
	Base     uint64 // the log holds the timestamps in (Base, Have]
	Have     uint64
	Synced   uint64 // Have, less what a durable member has not synced
	Commit   uint64
	Backlog  uint32 // bytes that the application or the disk has yet to take
	Buffer   uint32 // bytes in the receive buffer
	Role     Role
	Live     uint8 // ring members that the sender hears, itself included
	Founders uint8 // 0 in an open group
	Durable  bool
}

// Profile is how a process presents itself.
type Profile struct {
	Name      string
	Meta      string
	MinSize   uint8
	Multicast bool
}

// Data is one datagram of a Data packet.
type Data struct {
	Handler uint8
	QoS     QoS
	Seq     uint32
	Source  ProcessID
	Bytes   []byte

	// The segment option. Bytes sits at Index*Stride in a payload of Total bytes.
	Boot   uint64
	Total  uint32
	Stride uint16
	Index  uint8
	More   bool // the next packet from this source continues the same message
}

// ACK orders packets and passes the token.
type ACK struct {
	Current, Next ProcessID
	Timestamp     uint32
	Packets       []PacketID

	Epoch Epoch // option
}

// PacketID names a packet that an ACK orders.
type PacketID struct {
	Seq    uint32
	Source ProcessID

	Boot uint64 // option
}

// Confirm accepts the token without passing it on.
type Confirm struct {
	Holder    ProcessID
	Timestamp uint32
}

// NACK asks for repair. Source and Seq repeat the first gap, if there is one.
type NACK struct {
	Requester  ProcessID
	Congestion uint8
	Unicast    bool
	Timestamp  uint32
	Source     ProcessID
	Seq        uint32

	// The ranges option.
	After      uint64 // wanted: the ACKs and New Lists in (After, Through]
	Through    uint64
	AfterEpoch Epoch // of the requester's record that ends at After
	Checkpoint bool  // the requester has no log of this group
	Gaps       []Gap
}

// Gap names the missing segments of one packet.
type Gap struct {
	Boot     uint64
	Seq      uint32
	Segments uint64 // bit i stands for segment i
}

// ListOp says why a New List was made.
type ListOp uint8

const (
	ListAdded ListOp = iota + 1
	ListRemoved
	ListLockGranted
	ListLockReleased
	ListLockDenied
	ListLockNotHeld
	ListReformed
	ListReformedWithViolations
	ListReformFailed
	ListRingIDChanged
	ListRingIDDenied
	ListTTLChanged
	ListTTLDenied
	ListAddRejected
	ListMinSizeChanged
	ListAddedByProxy
	ListRemovedByProxy
)

// Cause says why a view was made.
type Cause uint8

const (
	CauseFounded Cause = iota + 1
	CauseJoin
	CauseLeave
	CauseFailure
	CauseEvicted
	CauseSlow
)

// List is a token list: the part that New List and Ping Response share.
type List struct {
	Version   uint16
	ID        RingID
	Multicast ProcessID
	TTL       uint8
	Name      string
	Members   []Member
	Locks     []Lock // held locks by rising number; the body carries 1 to 6 as handler masks

	// The list option.
	At             uint64 // timestamp of the New List
	View           uint64 // rises when Members changes
	Cause          Cause  // of the view
	Opening        uint64 // timestamp of the epoch's first New List
	VotersChanged  uint64 // timestamp of the last change to Voters
	MembersRemoved uint64 // timestamp of the last list that dropped a member
	Voters         []Voter
	Waiters        []Waiter // in turn
}

// Member is a token list entry. Its profile's Multicast and MinSize travel in the body.
type Member struct {
	Addr ProcessID
	Next uint32 // the next sequence number to order
	Profile

	// The list option.
	Boot   uint64
	Voter  uint64
	Since  uint64 // timestamp of the list that added it
	Midway bool   // its last ordered packet had More set
}

// Voter is one of those whose majority commits.
type Voter struct {
	ID       uint64
	Addr     ProcessID
	Name     string
	Replaced bool
}

// Lock is a held lock.
type Lock struct {
	Number uint8
	Holder uint8 // index into Members; the wire counts from 1

	Fence uint64 // option
}

// Waiter is a member in line for a lock.
type Waiter struct {
	Number uint8
	Member uint8 // index into Members
}

// NewList changes the token list and passes the token.
type NewList struct {
	Current, Next ProcessID
	Timestamp     uint32
	Seq           uint32 // of the request that it answers
	Source        ProcessID
	Lock          uint8
	Op            ListOp
	List          List

	// The record option.
	Epoch     Epoch
	Requester uint64 // boot of the member whose sequence number Seq is used up; or 0

	// The checkpoint option: the packet is no record, but the state of the log at Position.
	IsCheckpoint bool
	Position     uint64
	Asked        uint64 // the After of the NACK that it answers
	Diverged     bool   // the requester's log is no prefix of the sender's
}

// ChangeOp is what a List Change Request asks for.
type ChangeOp uint8

const (
	ChangeAdd ChangeOp = iota + 1
	ChangeRemove
	ChangeLock
	ChangeUnlock
	ChangeRingID
	ChangeTTL
	ChangeMinSize
	ChangeAddByProxy
	ChangeRemoveByProxy
	ChangeNewList
)

// ListChange is a List Change Request. Its profile's Multicast and MinSize travel in the body.
type ListChange struct {
	Seq       uint32
	Source    ProcessID
	Lock      uint8
	TTL       uint8
	Multicast ProcessID
	Op        ChangeOp
	Name      string
	Profile   Profile

	// The request option. It describes the source, who may not be the sender.
	Boot     uint64
	Voter    uint64
	Promised Epoch
	LogEpoch Epoch
	Have     uint64
	Target   uint64 // boot of the member to evict
	Wait     bool   // stand in line for the lock
}

// Recovery is the body of the four recovery packets. The epoch, log epoch and end of
// the sender's log travel in its Status.
type Recovery struct {
	Version      uint16
	NewRing      RingID
	Site         ProcessID // the sender
	Name         string
	MaxTimestamp uint32 // Start and Vote

	// Vote only.
	SyncTimestamp uint32
	Seq           uint32
	MinSize       uint8    // the largest in the voter's list
	Voters        []uint64 // option: the voters at the end of its log
}

// NonMemberData comes from outside the ring.
type NonMemberData struct {
	Seq            uint32
	Source         ProcessID
	Handler        uint8
	QoS            QoS
	NoACK          bool
	MultipleCopies bool
	Multicast      ProcessID
	Name           string
	Bytes          []byte
}

// NonMemberACK answers Non-Member Data. Its packet IDs have no Boot.
type NonMemberACK struct {
	Handler ProcessID
	Packets []PacketID
	Reply   []byte
}

// Ping asks after a process, or, when Quiet, only carries a Status.
type Ping struct {
	Source    ProcessID
	Multicast ProcessID
	TTL       uint8
	Name      string

	// The probe option. A Ping without it asks for the token list.
	Quiet       bool // wants no answer
	Brief       bool // wants an answer without the token list
	WantUnicast bool // the sender does not hear the receiver's multicast
	Unheard     bool // the sender does not hear the receiver at all

	// The candidate option, from a process that would join or found.
	IsCandidate bool
	Profile     Profile
	Proposal    []uint64    // boots of the founders that it is bound to, the proposer first
	Contacts    []ProcessID // other processes that it knows of
}

// Verdict is a member's answer to a candidate.
type Verdict uint8

const (
	VerdictNone Verdict = iota
	VerdictAdmit
	VerdictRefuse
)

// PingResponse answers a Ping.
type PingResponse struct {
	Timestamp uint32
	Source    ProcessID // who pinged
	List      List      // without members when the Ping was Brief

	// The answer option.
	Verdict  Verdict
	Reason   string
	Contacts []ProcessID
	Token    ProcessID // who holds the token
	Unicast  uint8     // members that the sender reaches by unicast
	Received uint64    // data segments received
	Missed   uint64    // data segments asked for again
}
