package engine

import (
	"errors"
	"time"

	"github.com/rmp/rmp/core/internal/transport"
	"github.com/rmp/rmp/core/internal/wire"
)

// Why an engine stops.
var (
	ErrLeft    = errors.New("left the group")
	ErrEvicted = errors.New("evicted from the group")
	ErrRefused = errors.New("refused by the group")
)

// Output is the result of an Advance. Its slices are valid until the next call to the engine.
type Output struct {
	Trains     []transport.Train
	Events     []Event // each goes back through Release
	Notices    []Notice
	Candidates []wire.Member // each awaits Judge
	Deadline   time.Duration

	// Accepted is the number of the last Send or request whose QoS has been met.
	Accepted uint64
	// Interrupted says that Accepted cannot vouch for anything that was pending before.
	Interrupted bool
}

// Notice is a line for the log.
type Notice struct {
	Warning bool
	Message string
	Fields  []any
}

type output struct {
	Output
	bytes  []byte
	packet wire.Packet
	taken  bool
}

// output clears what the last Advance handed over.
func (e *Engine) output() *output {
	o := &e.out
	if o.taken {
		clear(o.Events)
		o.Output = Output{Trains: o.Trains[:0], Events: o.Events[:0]}
		o.bytes, o.taken = o.bytes[:0], false
	}
	return o
}

func (e *Engine) takeOutput() Output {
	o := e.output()
	o.Deadline, o.Accepted, o.taken = e.deadline, e.outbox.accepted, true
	return o.Output
}

func (e *Engine) inform(message string, fields ...any) { e.notice(Notice{false, message, fields}) }
func (e *Engine) warn(message string, fields ...any)   { e.notice(Notice{true, message, fields}) }

func (e *Engine) notice(n Notice) {
	o := e.output()
	o.Notices = append(o.Notices, n)
}

// control starts a control packet, whose body the caller sets before it calls encode.
func (e *Engine) control(t wire.Type) *wire.Packet {
	p := &e.out.packet
	p.Type, p.Forward, p.HasStatus, p.Status, p.Ring = t, false, true, e.status(), e.ringID()
	return p
}

func (e *Engine) ringID() wire.RingID {
	if e.blank() {
		return wire.RingID{}
	}
	return e.log.tip.list.ID
}

func (e *Engine) encode(p *wire.Packet) transport.Train {
	o := e.output()
	start := len(o.bytes)
	o.bytes = p.Append(o.bytes)
	return transport.Train{Bytes: o.bytes[start:]}
}

// encodeSegments lays out the chosen segments of p as one train.
func (e *Engine) encodeSegments(p *packet, segments uint64, forward bool) transport.Train {
	o := e.output()
	start, ring := len(o.bytes), e.ringID()
	d := wire.Data{
		Handler: p.handler, QoS: p.qos, Seq: p.id.seq, Source: p.source,
		Boot: p.id.boot, Total: uint32(len(p.payload)), Stride: uint16(p.stride), More: p.more,
	}
	for i := range p.segments() {
		if segments&(1<<i) != 0 {
			d.Index, d.Bytes = uint8(i), p.payload[i*p.stride:min((i+1)*p.stride, len(p.payload))]
			o.bytes = wire.AppendData(o.bytes, ring, forward, &d)
		}
	}
	return transport.Train{Bytes: o.bytes[start:], Stride: wire.DataOverhead + p.stride}
}

func (e *Engine) unicast(to wire.ProcessID, t transport.Train) {
	if to == e.cfg.Addr || len(t.Bytes) == 0 {
		return
	}
	t.Addr = to.AddrPort()
	o := e.output()
	o.Trains = append(o.Trains, t)
}

func (e *Engine) multicast(t transport.Train) {
	if e.cfg.Profile.Multicast {
		e.unicast(e.cfg.Multicast, t)
	}
}

// broadcast reaches every member: by multicast, and by a copy to each that cannot hear it.
func (e *Engine) broadcast(t transport.Train) {
	e.multicast(t)
	for _, p := range e.peers.ring {
		if e.needsUnicast(p) {
			e.unicast(p.addr, t)
		}
	}
}

// broadcastControl also counts as the announcement of this process's status.
func (e *Engine) broadcastControl(p *wire.Packet) transport.Train {
	e.liveness.announced = p.Status
	t := e.encode(p)
	e.broadcast(t)
	return t
}
