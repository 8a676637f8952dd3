package kv

import "time"

// Limits. Replicas must agree on them, so they are part of the format.
const (
	MaxKey      = 1 << 10
	MaxValue    = 8 << 20
	MaxOps      = 4096     // conditions in a command, and operations in it
	MaxCommand  = 16 << 20 // bytes of keys and values in a command
	MaxSessions = 1 << 14
	MaxLeases   = 1 << 20 // granted ones; objects with a TTL of their own do not count
	MaxTTL      = 10 * 365 * 24 * time.Hour
	MaxRevision = 1 << 62 // that a restore may start from

	// maxStoredKey leaves room for what a lock's key adds to its name.
	maxStoredKey = MaxKey + 32
)

// Hidden begins the keys of locks. It is in no UTF-8, so it sorts after every user's key. Only a prefix that
// begins with it matches them, and a restore leaves them alone.
const Hidden = "\xff"

// Kind says what a Command does.
type Kind uint8

const (
	Skip    Kind = iota // withdrawn before it was sent
	Txn                 // If, Ops
	Grant               // Lease, TTL
	Renew               // Lease
	Revoke              // Lease
	Stage               // Lease, Ops: sets objects aside, for as long as the lease lives
	Install             // Lease, Floor: the staged objects fill an empty store
	Replace             // Install, into any store
)

// Command is one atomic change.
type Command struct {
	Kind  Kind
	Lease uint64
	TTL   time.Duration
	Floor uint64 // the least revision that the restored store may have
	If    []Condition
	Ops   []Op
}

// Test says what a Condition demands of its key.
type Test uint8

const (
	AtRevision Test = iota // where 0 is absent
	Exists
	HasValue
)

type Condition struct {
	Test     Test
	Key      string
	Revision uint64
	Value    []byte
}

// Action says what an Op does, or what became of an Object.
type Action uint8

const (
	Put Action = iota
	Delete
	DeletePrefix // only in an Op
	Expire       // only in an Object
)

// Op is one step of a command. A put has a Lease, a TTL or neither.
type Op struct {
	Action Action
	Key    string
	Value  []byte
	Lease  uint64
	TTL    time.Duration
}

func (c *Command) appendTo(b []byte) []byte {
	b = appendNumbers(b, uint64(c.Kind), c.Lease, uint64(c.TTL), c.Floor, uint64(len(c.If)), uint64(len(c.Ops)))
	for i := range c.If {
		cond := &c.If[i]
		b = appendText(appendText(appendNumbers(b, uint64(cond.Test), cond.Revision), cond.Key), cond.Value)
	}
	for i := range c.Ops {
		op := &c.Ops[i]
		b = appendText(appendText(appendNumbers(b, uint64(op.Action), op.Lease, uint64(op.TTL)), op.Key), op.Value)
	}
	return b
}

// decode reuses c's slices. Its keys and values point into data.
func (c *Command) decode(data []byte) bool {
	d := decoder{rest: data}
	*c = Command{
		Kind: Kind(d.upTo(uint64(Replace))), Lease: d.upTo(ownLease - 1), TTL: d.ttl(), Floor: d.upTo(MaxRevision),
		If: c.If[:0], Ops: c.Ops[:0],
	}
	conditions, ops := d.upTo(MaxOps), d.upTo(MaxOps)
	for ; conditions > 0 && !d.failed; conditions-- {
		c.If = append(c.If, Condition{Test: Test(d.upTo(uint64(HasValue))), Revision: d.number(), Key: d.key(), Value: d.bytes(MaxValue)})
	}
	for ; ops > 0 && !d.failed; ops-- {
		c.Ops = append(c.Ops, Op{
			Action: Action(d.upTo(uint64(DeletePrefix))), Lease: d.upTo(ownLease - 1), TTL: d.ttl(), Key: d.key(), Value: d.bytes(MaxValue),
		})
	}
	return d.finished()
}

// Status says how a command ended. After any but OK, it has changed nothing.
type Status uint8

const (
	OK        Status = iota
	Conflict         // a condition does not hold
	NoLease          // the lease has ended, or never was
	Full             // there are MaxLeases
	Busy             // another restore is under way
	NotEmpty         // Install found objects
	Malformed        // also a command of a later version
)

// Result is a command's outcome.
type Result struct {
	Status Status
	// Revision is the store's after the command. For a Conflict it is that of the condition's key.
	Revision uint64
	// Condition is the index of the first that does not hold.
	Condition int
}

// Payload is the bytes of c's keys and values.
func (c *Command) Payload() (size int) {
	for i := range c.If {
		size += len(c.If[i].Key) + len(c.If[i].Value)
	}
	for i := range c.Ops {
		size += len(c.Ops[i].Key) + len(c.Ops[i].Value)
	}
	return size
}
