package main

// comparison is one row's median, divided by another's if it names one. With a bound, it is a target.
type comparison struct {
	what      string
	metric    metric
	row, over string
	bound     bound
}

// bound is a limit on a comparison. The zero value is none.
type bound struct {
	Relation string  `json:"relation"`
	Limit    float64 `json:"limit"`
}

func atLeast(limit float64) bound { return bound{">=", limit} }
func atMost(limit float64) bound  { return bound{"<=", limit} }
func under(limit float64) bound   { return bound{"<", limit} }

func (b bound) holds(v float64) bool {
	return map[string]bool{">=": v >= b.Limit, "<=": v <= b.Limit, "<": v < b.Limit}[b.Relation]
}

// everyRMPRow stands for the rmp row in which a metric is highest.
const everyRMPRow = "the highest rmp row"

var comparisons = []comparison{
	{"100 B, one sender; raft's leader sends", perSecond, "100B/rmp", "100B/raft", atLeast(15)},
	{"1 KiB, one sender; raft's leader sends", perSecond, "1KiB/rmp", "1KiB/raft", atLeast(6)},
	{"100 B with Go's defaults; on one thread", perSecond, "100B/rmp", "100B/rmp-one-thread", atLeast(0.9)},
	{"1 KiB with Go's defaults; on one thread", perSecond, "1KiB/rmp", "1KiB/rmp-one-thread", atLeast(0.9)},
	{"Latency with Go's defaults; on one thread", p50, "latency/rmp", "latency/rmp-one-thread", atMost(1.2)},
	{"1 KiB, GSO split, one sender each", megabytes, "split/rmp", "split/udp", atLeast(0.7)},
	{"Latency at the worst member; raft's leader", p50, "latency/rmp", "latency/raft", atMost(0.75)},
	{"Latency at the worst member; raft's leader", p99, "latency/rmp", "latency/raft", atMost(0.75)},
	{"Latency at 8 members; raft's leader", p50, "latency-8/rmp", "latency-8/raft", atMost(0.75)},
	{"Latency at 16 members; raft's leader", p50, "latency-16/rmp", "latency-16/raft", atMost(0.75)},
	{"A bystander is stopped half the time", p99, "pace-throttled/rmp", "pace-throttled/raft", atMost(2)},
	{"A bystander is 10 ms away; against none", p50, "pace-far/rmp", "pace/rmp", atMost(2)},
	{"A bystander is 10 ms away", p99, "pace-far/rmp", "", under(5000)},
	{"Pause after a bystander falls silent", pause, "pace-silent/rmp", "", under(20)},
	{"8 members, one sender; raft's leader sends", perSecond, "8members/rmp", "8members/raft", atLeast(8)},
	{"Unicast only, one sender", perSecond, "unicast/rmp", "1KiB/rmp", atLeast(0.6)},
	{"Encrypted, one sender", perSecond, "encrypted/rmp", "1KiB/rmp", atLeast(0.7)},
	{"1% loss, GSO split, one sender", perSecond, "loss/rmp", "split/rmp", atLeast(0.5)},
	{"Pause after kill -9", pause, "kill/rmp", "", under(100)},
	{"Pause after a silent failure", pause, "silence/rmp", "", under(1000)},
	{"Pause after kill -9; the first release's", pause, "kill/rmp", "", atMost(6)},
	{"Pause after a silent failure; the first release's", pause, "silence/rmp", "", atMost(520)},
	{"An encrypted stream to 7, at 1 Gbit/s", linkShare, "stream/rmp-to-7", "", atLeast(88)},
	{"An encrypted stream to 7 by unicast, at 200 Mbit/s", linkShare, "stream/rmp-relayed-to-7", "", atLeast(75)},
	{"A stream to 7 against a stream to 1", seconds, "stream/rmp-to-7", "stream/rmp-to-1", atMost(1.1)},
	{"A client's call, ordered in the log", p50, "rpc/rmp", "rpc/nats", atMost(1)},
	{"A client's call, Direct", p50, "rpc/rmp-direct", "rpc/nats", atMost(1)},
	{"Store in memory, writers in process", perSecond, "store/rmp", "store/jetstream", atLeast(8)},
	{"Store in memory, from a client", perSecond, "store/rmp-client", "store/jetstream-client", atLeast(3)},
	{"Store in memory, from a client", p99, "store/rmp-client", "store/jetstream-client", atMost(1)},
	{"Store on disk, from a client, both syncing", perSecond, "disk/rmp", "disk/etcd", atLeast(4)},
	{"Store on disk, one writer", p50, "disk-latency/rmp", "disk-latency/etcd", atMost(1)},
	{"Bridge into the group; NATS one to one", perSecond, "bridge/rmp-in", "bridge/nats-alone", atLeast(0.5)},
	{"Bridge out of the group; NATS one to one", perSecond, "bridge/rmp-out", "bridge/nats-alone", atLeast(0.5)},
	// Counted over the whole process, so a handful for the measuring itself are in it.
	{"No allocation per message", allocs, "1KiB/rmp", "", under(0.01)},
	{"Memory under load", memory, everyRMPRow, "", under(100)},
	{"CPU when idle", cpu, "idle/rmp", "", under(1)},
	{"CPU at 2,000 a second; raft's leader", cpu, "pace/rmp", "pace/raft", atMost(1)},

	{what: "100 B, the first second; warm", metric: perSecond, row: "100B/rmp-cold", over: "100B/rmp"},
	{what: "1 KiB, the first second; warm", metric: perSecond, row: "1KiB/rmp-cold", over: "1KiB/rmp"},
	{what: "Latency, the first second; warm", metric: p50, row: "latency/rmp-cold", over: "latency/rmp"},
	{what: "Store, the first second; warm", metric: perSecond, row: "store/rmp-cold", over: "store/rmp"},
	{what: "100 B, one sender; raft's own log store", metric: perSecond, row: "100B/rmp", over: "100B/raft-stock-log"},
	{what: "1 KiB, one sender; raft's own log store", metric: perSecond, row: "1KiB/rmp", over: "1KiB/raft-stock-log"},
	{what: "8 members, one sender; raft's own log store", metric: perSecond, row: "8members/rmp", over: "8members/raft-stock-log"},
	{what: "100 B, all send; raft's leader sends", metric: perSecond, row: "100B/rmp-all", over: "100B/raft"},
	{what: "1 KiB, all send; raft's leader sends", metric: perSecond, row: "1KiB/rmp-all", over: "1KiB/raft"},
	{what: "5 members, one sender; raft's leader sends", metric: perSecond, row: "5members/rmp", over: "5members/raft"},
	{what: "8 members, all send; raft's leader sends", metric: perSecond, row: "8members/rmp-all", over: "8members/raft"},
	{what: "16 members, one sender; raft's leader sends", metric: perSecond, row: "16members/rmp", over: "16members/raft"},
	{what: "Share of raw UDP, one sender each", metric: megabytes, row: "1KiB/rmp", over: "1KiB/udp"},
	{what: "2,000 a second; raft's leader sends", metric: p50, row: "pace/rmp", over: "pace/raft"},
	{what: "Latency in UDP round trips", metric: p50, row: "latency/rmp", over: "latency/udp-round-trip"},
	{what: "Latency, each at half its own peak", metric: p50, row: "half-load/rmp", over: "half-load/raft"},
	{what: "YCSB A: half reads, half writes", metric: perSecond, row: "ycsb-a/rmp", over: "ycsb-a/etcd"},
	{what: "YCSB B: 95% reads", metric: perSecond, row: "ycsb-b/rmp", over: "ycsb-b/etcd"},
	{what: "Linearizable reads, from a client", metric: perSecond, row: "reads/rmp", over: "reads/etcd"},
}
