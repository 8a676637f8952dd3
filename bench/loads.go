package main

import (
	"math"
	"slices"
	"time"

	"github.com/rmp/rmp/bench/internal/member"
	"github.com/rmp/rmp/bench/internal/order"
)

// A load puts a trial's processes to work, and returns what it measured.
type load func(*trial) (figures, error)

// warmUp is how long a load runs unmeasured, so that windows open and pools fill.
func (t *trial) warmUp() time.Duration { return min(t.duration/4, 500*time.Millisecond) }

// longWarmUp is for callers that wait for each answer. They are slow to fill a log, and until it is full each call
// touches new memory.
func (t *trial) longWarmUp() time.Duration { return 2 * t.duration }

// exchanged is how a phase of messages went, each figure at the member where it was worst.
type exchanged struct{ rate, p50, p99, allocs float64 }

// exchange runs one phase of messages and checks what arrived. Its clock stops when the
// last message is delivered, not when it is sent.
func (t *trial) exchange(c member.Command) (exchanged, error) {
	e := exchanged{rate: math.Inf(1)}
	if _, err := t.ask(member.Command{Step: member.Expect, Senders: c.Senders, Lossy: t.promise == order.Lossy}); err != nil {
		return e, err
	}
	c.Start = time.Now()
	results, err := t.ask(c)
	if err != nil {
		return e, err
	}
	var sent []uint64
	var got []order.Digest
	for i, r := range results {
		sent = append(sent, r.Sent)
		if t.processes[i].role.Receives {
			got = append(got, r.Digest)
			count := float64(r.Digest.Count)
			e.rate = min(e.rate, count/r.Finished.Sub(c.Start).Seconds())
			e.p50, e.p99, e.allocs = max(e.p50, r.P50), max(e.p99, r.P99), max(e.allocs, float64(r.Allocs)/count)
		}
	}
	return e, order.Check(t.promise, sent, got)
}

func (t *trial) flood(d time.Duration) (exchanged, error) {
	return t.exchange(member.Command{Step: member.Flood, Senders: t.senders(), Duration: d})
}

// throughput is what the slowest receiver gets while the senders go as fast as they can.
func throughput(t *trial) (figures, error) {
	e, err := t.flood(t.warmUp())
	if err != nil {
		return nil, err
	}
	if err := t.profiled(func() error { e, err = t.flood(t.duration); return err }); err != nil {
		return nil, err
	}
	got := figures{perSecond: e.rate, megabytes: e.rate * float64(t.Size) / 1e6}
	if t.system.ours && !t.system.peersOutside {
		got[allocs] = e.allocs
	}
	return got, t.noteMemory(got)
}

// latency is from a send to the sender's own delivery, one message at a time. The senders
// take turns, and the worst one counts.
func latency(t *trial) (figures, error) {
	senders, worst := t.senders(), figures{}
	if _, err := t.exchange(member.Command{Step: member.Ping, Senders: senders[:1], Duration: t.longWarmUp()}); err != nil {
		return nil, err
	}
	return worst, t.profiled(func() error {
		for _, sender := range senders {
			e, err := t.exchange(member.Command{Step: member.Ping, Senders: []int{sender}, Duration: t.duration / time.Duration(len(senders))})
			if err != nil {
				return err
			}
			worst[p50], worst[p99] = max(worst[p50], e.p50), max(worst[p99], e.p99)
		}
		return nil
	})
}

// loadedLatency finds the system's own peak, and then times messages at half that rate.
func loadedLatency(t *trial) (figures, error) {
	if _, err := t.flood(t.warmUp()); err != nil {
		return nil, err
	}
	e, err := t.flood(t.duration / 2)
	if err != nil {
		return nil, err
	}
	senders := t.senders()
	err = t.profiled(func() error {
		e, err = t.exchange(member.Command{Step: member.Pace, Senders: senders, Duration: t.duration, Rate: e.rate / 2 / float64(len(senders))})
		return err
	})
	return figures{perSecond: e.rate, p50: e.p50, p99: e.p99}, err
}

// coldThroughput, coldLatency and coldCalls time the first half of a duration, with no warm-up.
func coldThroughput(t *trial) (figures, error) {
	e, err := t.flood(t.duration / 2)
	return figures{perSecond: e.rate}, err
}

func coldLatency(t *trial) (figures, error) {
	e, err := t.exchange(member.Command{Step: member.Ping, Senders: t.senders()[:1], Duration: t.duration / 2})
	return figures{p50: e.p50, p99: e.p99}, err
}

func coldCalls(t *trial) (figures, error) {
	return t.callFor(member.Command{Step: member.Call, Senders: t.caller(), Workers: writers}, t.duration/2)
}

// idle is the share of a core that the busiest member takes with nothing to do.
func idle(t *trial) (figures, error) {
	if _, err := t.exchange(member.Command{Step: member.Ping, Senders: t.senders(), Duration: t.warmUp()}); err != nil {
		return nil, err
	}
	time.Sleep(t.warmUp())
	shares, err := t.cpuDuring(func() error { time.Sleep(t.duration); return nil })
	if err != nil {
		return nil, err
	}
	got := figures{cpu: slices.Max(shares)}
	return got, t.noteMemory(got)
}

// calls has so many goroutines call, each one at a time.
func calls(workers int) load {
	return func(t *trial) (figures, error) {
		return t.timeCalls(member.Command{Step: member.Call, Senders: t.caller(), Workers: workers})
	}
}

// mix is calls with YCSB's choice of keys, of which a share are linearizable reads.
func mix(reads float64) load {
	return func(t *trial) (figures, error) {
		if _, err := t.ask(member.Command{Step: member.Fill, Senders: t.caller(), Workers: writers}); err != nil {
			return nil, err
		}
		return t.timeCalls(member.Command{Step: member.Mix, Senders: t.caller(), Workers: writers, Reads: reads})
	}
}

// caller is the outside host, if that is a client.
func (t *trial) caller() []int {
	if t.Outside > 0 && t.processes[t.members].role.Sends {
		return []int{t.members}
	}
	return t.senders()[:1]
}

func (t *trial) timeCalls(c member.Command) (got figures, err error) {
	if _, err := t.callFor(c, t.longWarmUp()); err != nil {
		return nil, err
	}
	err = t.profiled(func() error { got, err = t.callFor(c, t.duration); return err })
	return got, err
}

func (t *trial) callFor(c member.Command, d time.Duration) (figures, error) {
	c.Start, c.Duration = time.Now(), d
	results, err := t.ask(c)
	if err != nil {
		return nil, err
	}
	r := results[c.Senders[0]]
	return figures{perSecond: float64(r.Sent) / r.Finished.Sub(c.Start).Seconds(), p50: r.P50, p99: r.P99}, nil
}

// transfer sends one stream from the first member to all the others.
func transfer(t *trial) (figures, error) {
	got := figures{}
	send := func(bytes int64) error {
		c := member.Command{Step: member.Transfer, Senders: []int{0}, Bytes: bytes, Start: time.Now()}
		results, err := t.ask(c)
		if err != nil {
			return err
		}
		got[seconds] = results[0].Finished.Sub(c.Start).Seconds()
		got[megabytes] = float64(c.Bytes) / 1e6 / got[seconds]
		got[linkShare] = 100 * got[megabytes] * 8e6 / float64(t.link)
		return t.noteMemory(got)
	}
	const warmUpShare = 16
	size := int64(float64(t.streamMiB<<20) * float64(t.link) / gigabit)
	if err := send(size / warmUpShare); err != nil {
		return nil, err
	}
	return got, t.profiled(func() error { return send(size) })
}
