package kv

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// shrinkHistory leaves room for only a few objects, by counting bytes that are not there.
func shrinkHistory(s *State, changes, replaced, removals int) {
	s.history.changes.bytes += MaxHistory - changes*(Overhead+4)
	s.history.replaced.bytes += MaxHistory - replaced*(Overhead+4)
	s.history.removals.bytes += maxRemovals - removals*(Overhead+4)
}

func describe(objects []*Object) (lines []string) {
	for _, o := range objects {
		lines = append(lines, fmt.Sprintf("%d %d %q %q", o.Revision, o.Action, o.Key, o.Value))
	}
	return lines
}

func TestHistoryAnswersRightlyOrNotAtAll(t *testing.T) {
	beyondForgotten, rewound := 0, 0
	rapid.Check(t, func(rt *rapid.T) {
		whole, small := New(), New()
		size := rapid.IntRange(1, 6)
		changes, replaced, removals := size.Draw(rt, "changes"), size.Draw(rt, "replaced"), size.Draw(rt, "removals")
		shrinkHistory(small, changes, replaced, removals)
		views := map[uint64]View{0: whole.Pin()}
		for seq := range uint64(40) {
			entry := drawEntry(rt, whole, seq)
			whole.Apply(entry)
			small.Apply(entry)
			views[whole.revision] = whole.Pin()
			if rapid.IntRange(0, 15).Draw(rt, "reload") == 15 {
				small, _ = Load(bytes.NewReader(snapshotOf(t, small)))
				shrinkHistory(small, changes, replaced, removals)
			}
			for revision, view := range views {
				names := []string{"b", "a", "none", "a"}
				objects, ok := small.GetAt(names, revision)
				if _, all := small.RangeAt(PrefixRange(""), revision); !ok && all && revision >= small.Forgotten() {
					rt.Fatalf("revision %d can be listed, and not read", revision)
				}
				for i, o := range objects {
					if want := view.Get(names[i]); (o == nil) != (want == nil) || o != nil && describe([]*Object{o})[0] != describe([]*Object{want})[0] {
						rt.Fatalf("%q at %d: got %v, want %v", names[i], revision, o, want)
					}
				}
				for _, keys := range []Range{KeyRange("a"), PrefixRange("a"), PrefixRange(""), PrefixRange(Hidden)} {
					want, _, known := whole.Changes(Ranges{keys}, revision, MaxHistory)
					got, _, ok := small.Changes(Ranges{keys}, revision, MaxHistory)
					if ok && (!known || !reflect.DeepEqual(describe(got), describe(want))) || !ok && revision >= small.Forgotten() {
						rt.Fatalf("changes to %q after %d: got %v (%v), want %v", keys, revision, describe(got), ok, describe(want))
					}
					if ok && revision < small.Forgotten() {
						beyondForgotten++
					}
					objects, ok := small.RangeAt(keys, revision)
					if !ok {
						continue
					}
					if got, want := describe(slices.Collect(objects)), describe(slices.Collect(view.Range(keys))); !reflect.DeepEqual(got, want) {
						rt.Fatalf("%q at %d: got %v, want %v", keys, revision, got, want)
					}
					rewound += len(want)
				}
			}
		}
	})
	if beyondForgotten == 0 || rewound == 0 {
		t.Errorf("%d answers reached past the history, and %d changes were undone", beyondForgotten, rewound)
	}
}

// Keys are rewritten after every sort of interval, so that what they replace is sometimes borrowed and sometimes copied.
func TestHistoryKeepsWhatItsChangesReplacedAsPagesGo(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 1))
	const room = 3000
	f.history.changes.bytes += MaxHistory - room*(Overhead+200)
	latest, replaced := map[string]string{}, map[uint64]string{}
	borrowed, copied := 0, 0
	for round := range 600 {
		if round == 300 {
			f.Leap(f.Revision() + RestoreLeap)
			f.history.changes.bytes += MaxHistory - 10*room*(Overhead+200)
		}
		commands := make([]Command, 200)
		for i := range commands {
			key, revision := fmt.Sprint(random.IntN(1<<random.IntN(16))), f.Revision()+uint64(i)+1
			value := fmt.Sprintf("%0*d", 180+random.IntN(90), revision)
			commands[i], replaced[revision], latest[key] = txn(put(key, value)), latest[key], value
		}
		f.header.Seq++
		f.send(f.header, commands...)
		h := &f.history
		for i := range min(h.changes.len(), 300) {
			got := ""
			if old, _ := h.replacedBy(i); old != nil {
				if got = string(old.Value); h.replaced.slots[i].isBorrowed() {
					borrowed++
				} else {
					copied++
				}
			}
			if revision := h.changes.at(i).Revision; got != replaced[revision] {
				t.Fatalf("revision %d replaced %q, and not %q", revision, replaced[revision], got)
			}
		}
	}
	if borrowed == 0 || copied == 0 || f.history.changes.pages.first == 0 {
		t.Errorf("%d were borrowed, %d were copied, and %d pages went", borrowed, copied, f.history.changes.pages.first)
	}
}

func TestAppliedEntriesAreNotKept(t *testing.T) {
	f := newFixture(t)
	var b Batch
	var want []string
	for size := range 300 {
		key, value := fmt.Sprintf("%03d", size), strings.Repeat("v", size)
		b.Add(new(txn(put(key, value))))
		want = append(want, key+"="+value)
	}
	entry := b.Entry(f.header)
	f.Apply(entry)
	clear(entry)
	f.has(want...)
}

func TestCoverHasEveryKeyInFewRanges(t *testing.T) {
	var ranges []Range
	for i := range 1000 {
		ranges = append(ranges, PrefixRange(fmt.Sprintf("apps/%d/", i)), KeyRange(fmt.Sprint("config/", i)), KeyRange(fmt.Sprintf("apps/%d/k", i)))
	}
	cover := Cover(slices.Clone(ranges))
	equal(t, "ranges", len(cover), MaxRanges)
	for _, r := range ranges {
		equal(t, r.Start, cover.Covers(r) && cover.Has(r.Start), true)
	}
	equal(t, "a key between them", cover.Has("blobs/1"), false)
	equal(t, "prefix", Cover([]Range{KeyRange("ab/2"), PrefixRange("ab/1")}).Prefix(), "ab/")
}
