package sim

import (
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rmp/rmp/test/ringtest"
)

var (
	seedCount = flag.Uint64("seeds", 300, "how many seeds to run")
	firstSeed = flag.Uint64("first", 1, "the first seed")
	oneSeed   = flag.Uint64("seed", 0, "replay this seed alone")
	tracing   = flag.Bool("events", false, "print every packet and event") // go test keeps -trace for itself
	maxFailed = flag.Int64("failures", 5, "stop after this many failed seeds")
)

// few is true under -short and under the race detector, which gains nothing: one goroutine runs a world.
func few() bool { return testing.Short() || ringtest.Race() }

func seeds() uint64 {
	if few() {
		return min(*seedCount, 10)
	}
	return *seedCount
}

func traceOutput() io.Writer {
	if *tracing {
		return os.Stdout
	}
	return nil
}

func replayCommand(test string, seed uint64) string {
	return fmt.Sprintf("go test ./core/internal/sim -v -run %s -seed %d -events", test, seed)
}

// In these seeds, the excluded member of an open group returns with a list that gives the token to a dead process.
func TestAnExcludedMemberRejoinsAnOpenGroup(t *testing.T) {
	for _, seed := range []uint64{13390, 25195} {
		if _, err := RunSeed(seed, nil); err != nil {
			t.Errorf("%v\n\treplay: %s", err, replayCommand("TestSeeds", seed))
		}
	}
}

// In this seed, a listener without multicast asks for a packet that its source has trimmed, while the source's other
// repairs keep it from seeming silent.
func TestAListenerLearnsThatAPacketIsTrimmed(t *testing.T) {
	const seed = 10760
	if _, err := RunSeed(seed, nil); err != nil {
		t.Errorf("%v\n\treplay: %s", err, replayCommand("TestSeeds", seed))
	}
}

func TestTheReplayCommandWorks(t *testing.T) {
	if few() {
		t.Skip("it builds the tests again")
	}
	var want strings.Builder
	if _, err := RunSeed(7, &want); err != nil {
		t.Fatal(err)
	}
	words := strings.Fields(replayCommand("TestSeeds", 7))
	cmd := exec.CommandContext(t.Context(), words[0], words[1:]...)
	cmd.Dir = "../../.."
	if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), want.String()) {
		t.Errorf("it did not print the seed's events: %v\n%.2000s", err, out)
	}
}

func runCaught(seed uint64) (r Result, err error) {
	defer func() {
		if v := recover(); v != nil {
			err = fmt.Errorf("panic: %v\n%s", v, debug.Stack())
		}
	}()
	return RunSeed(seed, traceOutput())
}

func TestSeeds(t *testing.T) { runSeeds(t) }

func runSeeds(t *testing.T) (total Result) {
	first, count := *firstSeed, seeds()
	if *oneSeed != 0 {
		first, count = *oneSeed, 1
	}
	defer debug.SetGCPercent(debug.SetGCPercent(400))
	var next atomic.Uint64
	var failed atomic.Int64
	var mu sync.Mutex
	var halted uint64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < count && failed.Load() < *maxFailed; i = next.Add(1) - 1 {
				r, err := runCaught(first + i)
				if err != nil {
					failed.Add(1)
					t.Errorf("%v\n\treplay: %s", err, replayCommand(t.Name(), first+i))
				}
				mu.Lock()
				if r.Halted {
					halted++
				}
				total.Digest ^= mix(r.Digest, first+i, uint64(r.Steps))
				total.Steps += r.Steps
				total.Messages += r.Messages
				total.Relays += r.Relays
				total.Gaps += r.Gaps
				total.Violations += r.Violations
				total.Reformations += r.Reformations
				total.Old, total.Upgrades, total.Downgrades = total.Old+r.Old, total.Upgrades+r.Upgrades, total.Downgrades+r.Downgrades
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	t.Logf("%d seeds: %d steps, %d messages, %d relayed datagrams, %d reformations, %d gaps, %d atomicity violations; %d runs lost too many voters to recover",
		count, total.Steps, total.Messages, total.Relays, total.Reformations, total.Gaps, total.Violations, halted)
	t.Logf("digest %016x: a change that keeps the engine's behaviour keeps this", total.Digest)
	if count >= 100 && !t.Failed() && (halted > count/10 || total.Reformations < count/2 || total.Gaps == 0 || total.Relays == 0 || total.Violations == 0) {
		t.Error("the faults are too harsh or too mild to test much")
	}
	return total
}

func TestASeedRepeatsExactly(t *testing.T) {
	for seed := range min(seeds(), 20) {
		a, errA := RunSeed(seed, nil)
		b, errB := RunSeed(seed, nil)
		if a != b || errA != nil || errB != nil {
			t.Errorf("seed %d: %+v (%v), then %+v (%v)", seed, a, errA, b, errB)
		}
	}
}

func TestForgedPacketsNeverPanic(t *testing.T) {
	for i := range seeds() / 2 {
		func() {
			defer func() {
				if v := recover(); v != nil {
					t.Fatalf("%v\n%s\treplay: go test ./core/internal/sim -run Forged -first %d -seeds 2", v, debug.Stack(), *firstSeed+i)
				}
			}()
			RunForged(*firstSeed + i)
		}()
	}
}

func FuzzForgedPackets(f *testing.F) {
	f.Add(uint64(0))
	f.Fuzz(func(_ *testing.T, seed uint64) { RunForged(seed) })
}
