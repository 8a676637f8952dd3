package streams

import (
	"errors"
	"os"
	"time"

	"github.com/rmp/rmp/streams/internal/folder"
)

const (
	catchUpInterval = 250 * time.Millisecond
	maxFetches      = 4
	// maxBadFetches is how often one object may turn out corrupt or gone before it is given up.
	maxBadFetches = 5
	maxRetryPause = 30 * time.Second

	maxRemnants     = 16
	remnantLifetime = 10 * time.Minute
)

// catchUp is how a saver gets the objects that it missed.
type catchUp struct {
	enabled  bool
	fetches  int
	setbacks map[string]setback
	remnants remnants
	// unchanged is open while there is nothing to fetch, and no reason to look again.
	unchanged <-chan struct{}
}

// setback is the failures of one version of an object.
type setback struct {
	version    uint64
	tries, bad int
	retryAt    time.Time
}

func newCatchUp(enabled bool) catchUp {
	return catchUp{enabled: enabled, setbacks: map[string]setback{}, remnants: remnants{}}
}

func (s *saver) fetchMissing() {
	s.remnants.expire()
	if !s.enabled || !s.worthLooking() {
		return
	}
	objects, changed := s.node.catalogue()
	s.unchanged = changed
	for _, obj := range objects {
		setback := s.setbackOf(obj)
		if !s.ledger.lacks(obj) || setback.bad >= maxBadFetches {
			continue
		}
		s.unchanged = nil
		if s.active[obj.Name] == 0 && s.fetches < maxFetches && !time.Now().Before(setback.retryAt) {
			s.fetches++
			remnant := s.remnants.take(folder.Key(obj.Name))
			s.start(obj, func(j *job) { j.fetch(remnant) })
		}
	}
}

func (s *saver) worthLooking() bool {
	select {
	case <-s.unchanged:
		return true
	default:
		return s.unchanged == nil
	}
}

func (s *saver) setbackOf(obj Object) setback {
	if known := s.setbacks[obj.Name]; known.version == obj.version {
		return known
	}
	return setback{version: obj.version}
}

// review learns from a job that has ended.
func (s *saver) review(j *job) {
	name := j.Object.Name
	if j.remnant != nil {
		s.keepRemnant(folder.Key(name), j.remnant)
	}
	if j.Err == nil {
		delete(s.setbacks, name)
		s.remnants.drop(folder.Key(name))
	} else {
		s.noteSetback(j)
	}
	if j.fetched {
		s.fetches--
		s.fetchMissing()
	}
}

func (s *saver) noteSetback(j *job) {
	setback := s.setbackOf(j.Object)
	if _, local := errors.AsType[saveError](j.Err); local || j.State == Declined {
		setback.bad = maxBadFetches
		j.quiet = false
	} else if !errors.Is(j.Err, ErrInterrupted) {
		setback.bad++
	}
	setback.retryAt = time.Now().Add(min(catchUpInterval<<min(setback.tries, 10), maxRetryPause))
	setback.tries++
	if len(s.setbacks) >= 4*MaxShared {
		clear(s.setbacks)
	}
	s.setbacks[j.Object.Name] = setback
}

func (s *saver) keepRemnant(key string, file *os.File) {
	s.remnants.drop(key)
	if !s.enabled || len(s.remnants) >= maxRemnants {
		_ = file.Close()
		return
	}
	s.remnants[key] = remnant{file, time.Now().Add(remnantLifetime)}
}

// remnants are the starts of interrupted objects, by [folder.Key]. They are open files without a name, so nothing
// shows in the directory and nothing outlasts the process.
type remnants map[string]remnant

type remnant struct {
	file    *os.File
	expires time.Time
}

func (r remnants) take(key string) *os.File {
	defer delete(r, key)
	return r[key].file
}

func (r remnants) drop(key string) {
	if file := r.take(key); file != nil {
		_ = file.Close()
	}
}

func (r remnants) expire() {
	for key, remnant := range r {
		if time.Now().After(remnant.expires) {
			r.drop(key)
		}
	}
}

func (r remnants) close() {
	for key := range r {
		r.drop(key)
	}
}
