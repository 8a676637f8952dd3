package main

import (
	"fmt"

	"github.com/rmp/rmp/bench/internal/member"
	"github.com/rmp/rmp/bench/internal/order"
	"github.com/rmp/rmp/internal/netns"
)

// row is one system under one load in one setting.
type row struct {
	name    string
	system  system
	load    load
	members int
	turns   int  // trials in one measurement
	isBase  bool // it runs the version of rmp that -base names
	allSend bool
	promise order.Guarantee
	link    uint64 // bits a second, if the links are shaped
	network func(*netns.LAN) error
	member.Options
}

// A tweak changes a row from three members, of which one sends 100 B messages in total order.
type tweak func(*row)

func newRow(name string, sys system, l load, tweaks ...tweak) row {
	r := row{name: name, system: sys, load: l, members: 3, turns: 1, promise: order.Total, Options: member.Options{Size: 100}}
	for _, change := range tweaks {
		change(&r)
	}
	return r
}

const (
	gigabit = 1e9
	writers = 64
)

func members(n int) tweak              { return func(r *row) { r.members = n } }
func promises(g order.Guarantee) tweak { return func(r *row) { r.promise = g } }
func qos(name string) tweak            { return func(r *row) { r.QoS = name } }
func turns(n int) tweak                { return func(r *row) { r.turns = n } }
func kib(r *row)                       { r.Size = 1024 }
func datagrams(r *row)                 { r.Size, r.promise = 1400, order.Lossy }
func allSend(r *row)                   { r.allSend = true }
func unicast(r *row)                   { r.Unicast = true }
func encrypted(r *row)                 { r.Encrypted = true }
func durable(r *row)                   { r.Durable = true }
func outside(r *row)                   { r.Outside++ }
func split(r *row)                     { r.network = (*netns.LAN).SplitOffload }
func lossy(r *row)                     { r.network = func(l *netns.LAN) error { return l.SetLoss(0.01) } }

func shaped(bitsPerSecond uint64) tweak {
	return func(r *row) {
		r.link, r.network = bitsPerSecond, func(l *netns.LAN) error { return l.Shape(bitsPerSecond) }
	}
}

// allRows is the table. Rows that are compared stand together, so they run close in time.
func allRows() []row {
	var rows []row
	add := func(name string, sys system, l load, tweaks ...tweak) {
		rows = append(rows, newRow(name, sys, l, tweaks...))
	}
	addOthers := func(group string, l load, tweaks ...tweak) {
		add(group+"/corosync-knet", corosync, l, append(tweaks, allSend, unicast)...)
		add(group+"/corosync-multicast", corosync, l, append(tweaks, allSend)...)
		add(group+"/jetstream", jetStream, l, tweaks...)
		add(group+"/nats", nats, l, append(tweaks, outside, promises(order.PerSender))...)
	}

	add("100B/rmp", rmp, throughput)
	add("100B/rmp-one-thread", rmpOneThread, throughput)
	add("100B/rmp-cold", rmp, coldThroughput)
	add("100B/rmp-all", rmp, throughput, allSend)
	add("100B/raft", raft, throughput)
	add("100B/raft-stock-log", raftStockLog, throughput)
	addOthers("100B", throughput)

	add("1KiB/udp", udp, throughput, datagrams)
	add("1KiB/rmp", rmp, throughput, kib)
	add("1KiB/rmp-one-thread", rmpOneThread, throughput, kib)
	add("1KiB/rmp-cold", rmp, coldThroughput, kib)
	add("1KiB/rmp-all", rmp, throughput, kib, allSend)
	add("1KiB/raft", raft, throughput, kib)
	add("1KiB/raft-stock-log", raftStockLog, throughput, kib)
	add("encrypted/rmp", rmp, throughput, kib, encrypted)
	add("unicast/rmp", rmp, throughput, kib, unicast)
	add("unicast-16/rmp", rmp, throughput, kib, unicast, members(16))
	add("unicast-16/rmp-all", rmp, throughput, kib, unicast, members(16), allSend)
	add("unicast/udp", udp, throughput, datagrams, unicast)
	addOthers("1KiB", throughput, kib)

	add("split/udp", udp, throughput, datagrams, split)
	add("split/rmp", rmp, throughput, kib, split)
	add("split/rmp-all", rmp, throughput, kib, split, allSend)
	add("loss/rmp", rmp, throughput, kib, lossy)

	for _, n := range []int{5, 8, 16} {
		group := fmt.Sprint(n, "members/")
		add(group+"udp", udp, throughput, datagrams, members(n))
		add(group+"rmp", rmp, throughput, kib, members(n))
		add(group+"rmp-all", rmp, throughput, kib, members(n), allSend)
		add(group+"raft", raft, throughput, kib, members(n))
		add(group+"raft-stock-log", raftStockLog, throughput, kib, members(n))
	}

	add("latency/udp-round-trip", udpEcho, calls(1), members(1), outside)
	add("latency/rmp", rmp, latency, allSend)
	add("latency/rmp-one-thread", rmpOneThread, latency, allSend)
	add("latency/rmp-cold", rmp, coldLatency, allSend)
	add("latency/rmp-unicast", rmp, latency, allSend, unicast)
	add("latency/raft", raft, latency)
	addOthers("latency", latency)
	add("half-load/rmp", rmp, loadedLatency, allSend)
	add("half-load/raft", raft, loadedLatency)
	for _, n := range []int{5, 8, 16} {
		add(fmt.Sprint("latency-", n, "/rmp"), rmp, latency, allSend, members(n))
		add(fmt.Sprint("latency-", n, "/raft"), raft, latency, members(n))
	}

	for _, q := range []struct {
		name    string
		promise order.Guarantee
	}{
		{"unreliable", order.Lossy}, {"unordered", order.Complete}, {"source-ordered", order.PerSender},
		{"causal", order.PerSender}, {"totally-ordered", order.Total}, {"2-resilient", order.Total},
		{"majority-resilient", order.Total}, {"totally-resilient", order.Total},
	} {
		add("qos/"+q.name, rmp, throughput, kib, allSend, qos(q.name), promises(q.promise))
		add("qos-latency/"+q.name, rmp, latency, allSend, qos(q.name), promises(q.promise))
	}

	add("pace/rmp", rmp, pacedBeside(healthy))
	add("pace/raft", raft, pacedBeside(healthy))
	add("pace-throttled/rmp", rmp, pacedBeside(throttled))
	add("pace-throttled/raft", raft, pacedBeside(throttled))
	add("pace-far/rmp", rmp, pacedBeside(far))
	add("pace-far/raft", raft, pacedBeside(far))
	add("pace-silent/rmp", rmp, pauseAfter(silenced, bystander), turns(2))
	add("pace-silent/raft", raft, pauseAfter(silenced, bystander), turns(2))

	add("kill/rmp", rmp, pauseAfter(killed, loneSender))
	add("kill/rmp-all", rmp, pauseAfter(killed, amongSenders(follower)))
	add("kill/raft-leader", raft, pauseAfter(killed, amongSenders(leader)))
	add("kill/raft-follower", raft, pauseAfter(killed, amongSenders(follower)))
	add("kill/corosync", corosync, pauseAfter(killed, amongSenders(follower)), unicast)
	add("silence/rmp", rmp, pauseAfter(silenced, loneSender))
	add("silence/rmp-all", rmp, pauseAfter(silenced, amongSenders(follower)))
	add("silence/raft-leader", raft, pauseAfter(silenced, amongSenders(leader)))
	add("silence/raft-follower", raft, pauseAfter(silenced, amongSenders(follower)))

	add("idle/rmp", rmp, idle)
	add("idle/raft", raft, idle)

	add("rpc/rmp", rmpRPC, calls(1), outside)
	add("rpc/rmp-direct", rmpRPCDirect, calls(1), outside)
	add("rpc/nats", natsRequest, calls(1), members(2), outside)

	add("stream/rmp-to-1", rmpStreams, transfer, members(2), encrypted, shaped(gigabit))
	add("stream/rmp-to-7", rmpStreams, transfer, members(8), encrypted, shaped(gigabit))
	add("stream/rmp-relayed-to-7", rmpStreams, transfer, members(8), encrypted, unicast, shaped(gigabit/5))

	add("store/rmp", rmpStore, calls(writers))
	add("store/rmp-cold", rmpStore, coldCalls)
	add("store/jetstream", jetStreamKV, calls(writers))
	add("store/rmp-client", rmpStore, calls(writers), outside)
	add("store/jetstream-client", jetStreamKV, calls(writers), outside)
	add("store/etcd-unsynced", etcd, calls(writers), outside)
	add("disk/rmp", rmpStore, calls(writers), outside, durable)
	add("disk/etcd", etcd, calls(writers), outside, durable)
	add("disk/jetstream", jetStreamKV, calls(writers), outside, durable)
	add("disk-latency/rmp", rmpStore, calls(1), outside, durable)
	add("disk-latency/etcd", etcd, calls(1), outside, durable)
	for _, m := range []struct {
		name  string
		reads float64
	}{{"ycsb-a", 0.5}, {"ycsb-b", 0.95}, {"reads", 1}} {
		add(m.name+"/rmp", rmpStore, mix(m.reads), kib, outside, durable)
		add(m.name+"/etcd", etcd, mix(m.reads), kib, outside, durable)
	}
	add("reads/rmp-member", rmpStore, mix(1), kib, durable)

	add("bridge/rmp-in", rmpBridgeIn, throughput, outside, outside)
	add("bridge/rmp-out", rmpBridgeOut, throughput, outside, outside)
	add("bridge/nats-alone", natsPair, throughput, members(2), outside)
	return rows
}
