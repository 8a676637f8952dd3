package streams

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"regexp"
	"runtime/pprof"
	"strconv"
	"testing"
	"time"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/internal/netns"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
)

var (
	benchMiB     = flag.Int64("mib", 256, "size of the benchmark's object")
	benchProfile = flag.String("receiver-profile", "", "write a CPU profile of the benchmark's first receiver to this file")
)

const benchKey, benchBind, benchProfileVariable = "STREAMS_BENCH_KEY", "STREAMS_BENCH_BIND", "STREAMS_BENCH_PROFILE"

func TestMain(m *testing.M) {
	if os.Getenv(benchBind) == "" {
		netns.Main(m)
	} else if err := discardObjects(); err != nil {
		log.Fatal(err)
	}
}

// BenchmarkTransfer sends an encrypted object across a LAN to processes that verify and discard it.
func BenchmarkTransfer(b *testing.B) {
	for _, c := range []struct {
		path      string
		mbits     uint64
		receivers int
	}{{"group", 1000, 1}, {"group", 1000, 7}, {"direct", 1000, 1}, {"group", 0, 1}, {"group", 0, 7}, {"direct", 0, 1}} {
		b.Run(fmt.Sprintf("%s/mbits=%d/receivers=%d", c.path, c.mbits, c.receivers), func(b *testing.B) {
			node, pids := startBenchGroup(b, c.receivers, c.mbits)
			members, err := node.WaitForReceivers(b.Context(), c.receivers)
			must(b, err)
			obj := Object{Name: "bench", Size: *benchMiB << 20}
			b.SetBytes(obj.Size)
			b.ReportAllocs()
			for b.Loop() {
				if source := io.LimitReader(anyBytes{}, obj.Size); c.path == "direct" {
					_, err = node.SendTo(b.Context(), members[0], obj, source, Options{})
				} else {
					_, err = node.Send(b.Context(), obj, source, Options{})
				}
				must(b, err)
			}
			if c.mbits > 0 {
				b.ReportMetric(100*float64(obj.Size*8)*float64(b.N)/b.Elapsed().Seconds()/float64(c.mbits*1e6), "%-of-link")
			}
			b.ReportMetric(peakMegabytes(b, os.Getpid()), "sender-MB")
			b.ReportMetric(peakMegabytes(b, pids...), "receiver-MB")
		})
	}
}

type anyBytes struct{}

func (anyBytes) Read(p []byte) (int, error) { return len(p), nil }

func benchConfig(key core.Key, bind string) membership.Config {
	return membership.Config{Group: "bench", Bind: bind, Key: key, FailTimeout: 3 * time.Second}
}

func startBenchGroup(b *testing.B, receivers int, mbits uint64) (node *Node, pids []int) {
	lan, err := netns.NewLAN(1 + receivers)
	if err != nil {
		b.Skip(err)
	}
	b.Cleanup(func() { must(b, lan.Close()) })
	must(b, lan.Shape(mbits*1e6))
	key := core.GenerateKey()
	var bus *messaging.Bus
	must(b, lan.Hosts[0].Do(func() (err error) {
		bus, err = messaging.Join(b.Context(), benchConfig(key, lan.Hosts[0].Addr.String()))
		return err
	}))
	b.Cleanup(func() { bus.Close() })
	node, err = Open(b.Context(), bus, Config{})
	must(b, err)
	b.Cleanup(func() { _ = node.Close() })

	profile := *benchProfile
	for _, host := range lan.Hosts[1:] {
		cmd := exec.Command(os.Args[0])
		cmd.Env = append(os.Environ(), benchKey+"="+key.Text(), benchBind+"="+host.Addr.String(), benchProfileVariable+"="+profile)
		cmd.Stderr, profile = os.Stderr, ""
		stdin, err := cmd.StdinPipe()
		must(b, err)
		must(b, host.Start(cmd))
		b.Cleanup(func() {
			stdin.Close()
			must(b, cmd.Wait())
		})
		pids = append(pids, cmd.Process.Pid)
	}
	return node, pids
}

// discardObjects is a receiver's process. It runs until stdin ends.
func discardObjects() error {
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		defer cancel()
		_, _ = io.Copy(io.Discard, os.Stdin)
	}()
	key, err := core.ParseKey(os.Getenv(benchKey))
	if err != nil {
		return err
	}
	bus, err := messaging.Join(ctx, benchConfig(key, os.Getenv(benchBind)))
	if err != nil {
		return err
	}
	defer bus.Close()
	node, err := Open(ctx, bus, Config{Receive: true})
	if err != nil {
		return err
	}
	defer node.Close()
	if profile, err := os.Create(os.Getenv(benchProfileVariable)); err == nil && pprof.StartCPUProfile(profile) == nil {
		defer pprof.StopCPUProfile()
	}
	for {
		offer, err := node.Next(ctx)
		if err != nil {
			return nil
		}
		if r, err := offer.Accept(ctx); err == nil {
			_, _ = io.Copy(io.Discard, r) // the sender hears of a failure
			r.Close()
		}
	}
}

// peakMegabytes is the most memory that any of the processes has had resident.
func peakMegabytes(b *testing.B, pids ...int) (peak float64) {
	for _, pid := range pids {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		must(b, err)
		kib, err := strconv.ParseFloat(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]), 64)
		must(b, err)
		peak = max(peak, kib*1024/1e6)
	}
	return peak
}
