package kv

import (
	"iter"

	"github.com/tidwall/btree"
)

// View is the objects at one revision.
type View struct {
	Revision uint64
	objects  *btree.Map[string, *Object]
}

// View is valid until the next change.
func (s *State) View() View { return View{s.revision, s.objects} }

// Pin returns a view that stays valid, in constant time. It counts as a change.
func (s *State) Pin() View { return View{s.revision, s.objects.Copy()} }

// Get returns nil for a key that is absent.
func (v View) Get(key string) *Object {
	o, _ := v.objects.Get(key)
	return o
}

// Scan yields in order the objects whose keys have a prefix and come after another key.
func (v View) Scan(prefix, after string) iter.Seq[*Object] {
	return func(yield func(*Object) bool) {
		v.objects.Ascend(max(prefix, after), func(key string, o *Object) bool {
			return key == after || matches(key, prefix) && yield(o)
		})
	}
}
