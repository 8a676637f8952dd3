package wire

import "strconv"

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

var qosNames = []string{
	Unreliable:        "unreliable",
	Unordered:         "unordered",
	SourceOrdered:     "source-ordered",
	Causal:            "causal",
	TotallyOrdered:    "totally-ordered",
	MajorityResilient: "majority-resilient",
	TotallyResilient:  "totally-resilient",
}

func (q QoS) String() string {
	if q > TotallyOrdered && q < MajorityResilient {
		return strconv.Itoa(int(q-TotallyOrdered)) + "-resilient"
	}
	return nameOf(qosNames, "qos", uint8(q))
}

const qosBits = 5

// packService builds the HNDLR|QOS byte. Values too wide for it give an invalid byte,
// not some other valid service.
func packService(handler uint8, q QoS) byte {
	if handler > Handlers || q > TotallyResilient {
		return 0
	}
	return handler<<qosBits | uint8(q)
}

func unpackService(b byte) (handler uint8, q QoS, valid bool) {
	handler, q = b>>qosBits, QoS(b&(1<<qosBits-1))
	return handler, q, handler <= Handlers && q != 0
}
