package core

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/rmp/rmp/core/internal/wire"
)

// QoS is a packet's quality of service. The zero value is [MajorityResilient], so compare
// levels with [QoS.AtLeast], not with <.
type QoS uint8

// The qualities of service. [KResilient] gives those between TotallyOrdered and
// MajorityResilient.
const (
	// Unreliable packets may be lost, repeated or reordered.
	Unreliable = QoS(wire.Unreliable)
	// Unordered packets arrive once, in any order.
	Unordered = QoS(wire.Unordered)
	// SourceOrdered packets arrive in the order of their sender.
	SourceOrdered = QoS(wire.SourceOrdered)
	// Causal packets arrive after all that their sender had received.
	Causal = QoS(wire.Causal)
	// TotallyOrdered packets arrive in one order everywhere, but a failure can take one
	// back after some members have delivered it.
	TotallyOrdered = QoS(wire.TotallyOrdered)
	// MajorityResilient packets are delivered once a majority holds them: what one member
	// delivers, every survivor delivers.
	MajorityResilient QoS = 0
	// TotallyResilient packets are delivered once every member holds them.
	TotallyResilient = QoS(wire.TotallyResilient)
)

const (
	maxK       = int(wire.MajorityResilient - wire.TotallyOrdered - 1)
	invalidQoS = QoS(255)
)

// KResilient packets are totally ordered, and delivered once k members hold them, or all
// if there are fewer. Unless k is from 1 to 24, the result is a QoS that Send rejects.
func KResilient(k int) QoS {
	if k < 1 || k > maxK {
		return invalidQoS
	}
	return TotallyOrdered + QoS(k)
}

// AtLeast reports whether q is as strong as other.
func (q QoS) AtLeast(other QoS) bool { return q.code() >= other.code() }

// Valid reports whether q is a quality of service.
func (q QoS) Valid() bool { return q <= TotallyResilient && q != QoS(wire.MajorityResilient) }

func (q QoS) code() wire.QoS {
	if q == MajorityResilient {
		return wire.MajorityResilient
	}
	return wire.QoS(q)
}

func qosOf(code wire.QoS) QoS {
	if code == wire.MajorityResilient {
		return MajorityResilient
	}
	return QoS(code)
}

// String gives a name that ParseQoS reads, such as "majority-resilient" or "2-resilient".
func (q QoS) String() string { return q.code().String() }

var shortQoSNames = map[string]QoS{
	"source": SourceOrdered, "total": TotallyOrdered, "majority": MajorityResilient, "all": TotallyResilient,
}

// ParseQoS reads what String gives, in either case, and the short names "source", "total",
// "majority" and "all".
func ParseQoS(text string) (QoS, error) {
	name := strings.ToLower(strings.TrimSpace(text))
	if q, ok := shortQoSNames[name]; ok {
		return q, nil
	}
	for code := wire.Unreliable; code <= wire.TotallyResilient; code++ {
		if code.String() == name {
			return qosOf(code), nil
		}
	}
	return 0, fmt.Errorf("unknown QoS %s: want unreliable, unordered, source-ordered, causal, totally-ordered, "+
		"1-resilient to %d-resilient, majority-resilient or totally-resilient", strconv.Quote(text), maxK)
}

// MarshalText implements encoding.TextMarshaler.
func (q QoS) MarshalText() ([]byte, error) { return []byte(q.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler, for flag.TextVar and config files.
func (q *QoS) UnmarshalText(text []byte) error {
	parsed, err := ParseQoS(string(text))
	if err == nil {
		*q = parsed
	}
	return err
}
