package seal

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestWindowMatchesASet(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, newest := range []int64{0, math.MaxUint32 - 100*windowDepth} {
		w, seen := new(window), map[int64]bool{newest: true}
		w.accept(uint32(newest))
		for range 200_000 {
			step := -random.Int64N(windowDepth + 2*wordBits)
			switch n := random.IntN(5000); {
			case n == 0:
				step = random.Int64N(3 * windowDepth)
			case n < 500:
				step = random.Int64N(2 * wordBits)
			}
			counter := min(max(newest+step, 0), math.MaxUint32)
			want := !seen[counter] && newest-counter <= windowDepth
			if got := w.accept(uint32(counter)); got != want {
				t.Fatalf("accept(%d) = %v with the newest at %d", counter, got, newest)
			}
			seen[counter], newest = true, max(newest, counter)
		}
	}
}

func TestDeepReordering(t *testing.T) {
	from, to := pair(t, Encrypt)
	unicast, tooOld := from.Seal(nil, testPacket, false), sealed(from)
	var datagrams [][]byte
	for range windowDepth + 1 {
		datagrams = append(datagrams, sealed(from))
	}
	for _, d := range slices.Backward(datagrams) {
		wantOpen(t, to, d, nil)
		wantOpen(t, to, d, ErrReplay)
	}
	wantOpen(t, to, tooOld, ErrReplay)
	wantOpen(t, to, unicast, nil)
}

func TestTableRemembersTwelveThousandSenders(t *testing.T) {
	from, to := pair(t, Encrypt)
	var datagrams [][]byte
	for i := range 12_000 {
		from.renew(from.outbound.Load())
		datagrams = append(datagrams, sealed(from))
		wantOpen(t, to, datagrams[i], nil)
	}
	for _, d := range datagrams {
		wantOpen(t, to, d, ErrReplay)
	}
}

func TestFullTableKeepsActiveSenders(t *testing.T) {
	member, to := pair(t, Encrypt)
	to.senders.limit = 8
	recorded := sealed(member)
	wantOpen(t, to, recorded, nil)
	for i := range 100 {
		if i%4 == 0 {
			wantOpen(t, to, sealed(member), nil)
		}
		wantOpen(t, to, sealed(mustNew(t, config(Encrypt))), nil)
		wantOpen(t, to, recorded, ErrReplay)
	}
	if len(to.senders.byID) != 8 || len(to.senders.clock) != 8 {
		t.Errorf("the table holds %d senders, %d on the clock; want 8", len(to.senders.byID), len(to.senders.clock))
	}
}
