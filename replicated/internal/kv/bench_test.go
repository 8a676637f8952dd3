package kv

import (
	"bytes"
	"fmt"
	"runtime"
	"testing"
	"time"
)

// BenchmarkGrowth fills a store in random order, and saves and loads it. Each figure is for one key.
func BenchmarkGrowth(b *testing.B) {
	for _, keys := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(keys), func(b *testing.B) {
			timed := func(unit string, step func()) {
				start := time.Now()
				step()
				b.ReportMetric(float64(time.Since(start).Nanoseconds())/float64(keys), unit)
			}
			for b.Loop() {
				f, before := newFixture(b), liveHeap()
				timed("put-ns", func() { fill(f, keys) })
				b.ReportMetric(float64(liveHeap()-before)/float64(keys), "heap-B")
				var file []byte
				timed("save-ns", func() { file = snapshotOf(b, f.State) })
				timed("load-ns", func() { equal(b, "load", readSnapshot(bytes.NewReader(file)), nil) })
			}
		})
	}
}

func fill(f *fixture, keys int) {
	commands, value := make([]Command, 100), make([]byte, 100)
	for n := 0; n < keys; {
		for i := range commands {
			commands[i] = txn(Op{Key: fmt.Sprintf("key/%08x", uint32(n)*2654435761), Value: value})
			n++
		}
		f.header.Seq++
		f.send(f.header, commands...)
	}
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// BenchmarkOverwrite applies batches of 64 puts to a thousand keys, with the history full.
func BenchmarkOverwrite(b *testing.B) {
	f, batches := newFixture(b), make([]Batch, 16)
	for n := range 64 * len(batches) {
		batches[n/64].Add(new(txn(Op{Key: fmt.Sprintf("w%d.k%d", n%64, n/64), Value: make([]byte, 100)})))
	}
	apply := func() {
		f.header.Seq++
		f.Apply(batches[f.header.Seq%uint64(len(batches))].Entry(f.header))
	}
	for f.Forgotten() == 0 {
		apply()
	}
	for b.Loop() {
		apply()
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(64*b.N), "ns/put")
}
