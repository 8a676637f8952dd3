package backlog

import (
	"fmt"
	"testing"
	"testing/synctest"

	"github.com/rmp/rmp/membership"
)

var sender = &membership.Member{ID: 7}

func add(t *testing.T, b *Backlog, positions ...uint64) {
	for _, position := range positions {
		b.Add(t.Context(), Entry{Position: position, Sender: sender})
	}
}

// expect lists what waits, with "!" before an entry that follows a gap.
func expect(t *testing.T, b *Backlog, want string, whole bool) {
	t.Helper()
	got := ""
	for e, ok := b.Next(0); ok; e, ok = b.Next(e.Position) {
		got += map[bool]string{false: " ", true: " !"}[e.AfterGap] + fmt.Sprint(e.Position)
	}
	if got != want || b.State().Whole != whole {
		t.Fatalf("got %q and %+v, want %q and whole %v", got, b.State(), want, whole)
	}
}

func TestGapsLastUntilSomeoneCoversThem(t *testing.T) {
	b := New(3 * entryCost)
	add(t, b, 10, 20)
	expect(t, b, " !10 20", false)
	b.Adopt(9, false)
	expect(t, b, " 10 20", true)
	b.Adopt(9, true)
	expect(t, b, " !10 20", true)
	b.Release(10)
	b.Gap(false)
	add(t, b, 50)
	expect(t, b, " 20 !50", false)
	b.Adopt(50, false)
	add(t, b, 60, 70, 80, 90)
	expect(t, b, " !70 80 90", false)
	b.Gap(true)
	add(t, b, 5)
	expect(t, b, " !5", false)
}

func TestAnIDFromAnotherHistoryReleasesNothing(t *testing.T) {
	b := New(1 << 20)
	add(t, b, 10, 20, 30)
	for _, id := range []string{"", "x", (&Entry{Position: 20, Sender: &membership.Member{ID: 8}}).ID(), (&Entry{Position: 25, Sender: sender}).ID()} {
		b.ReleaseID(id)
	}
	expect(t, b, " !10 20 30", false)
	b.ReleaseID((&Entry{Position: 20, Sender: sender}).ID())
	expect(t, b, " 30", true)
}

func TestALongBacklogAdmitsHalfOfWhatItReleases(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(32 * entryCost)
		add(t, b, 1, 2, 3, 4, 5, 6)
		b.Pace(true)
		go add(t, b, 7, 8, 9, 10)
		b.Release(4)
		synctest.Wait()
		expect(t, b, " 5 6 7 8", true)
		b.Pace(false)
		synctest.Wait()
		expect(t, b, " 5 6 7 8 9 10", true)
	})
}
