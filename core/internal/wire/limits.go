package wire

// Limits that Decode enforces.
const (
	MaxPayload  = 1 << 16 // bytes in all the segments of one Data packet
	MaxSegments = 64
	MaxName     = 64 // bytes in a group's or a member's name
	MaxMeta     = 512
	MaxMembers  = 64
	MaxVoters   = 96
	MaxContacts = 64
	MaxWaiters  = 1024
	MaxReason   = 200
	Handlers    = 6 // locks 1 to 6
)

// Minimum sizes other than a plain number.
const (
	MinSizeMajority = 254
	MinSizeAll      = 255
)
