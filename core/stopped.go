package core

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/rmp/rmp/core/internal/disk"
	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/core/internal/wire"
	"github.com/rmp/rmp/internal/backstage"
)

// A recovered group's counters leap past any that the old group reached, even unknown to this member. They also keep
// up with the clock, so that of two recoveries from one group, the later has the higher.
const (
	// positionLeap is more than a year of a durable ring at full speed. A lock's fence is a position.
	positionLeap = 1 << 42
	// maxPosition leaves room for the index of a message, which package messaging appends.
	maxPosition = 1 << 51
	epochLeap   = 1 << 30
	// latestClock, in microseconds, is in the year 2112. A later clock is wrong.
	latestClock = 1 << 52
)

// stoppedDirs implements backstage.Dirs.
type stoppedDirs struct{}

// stopped implements backstage.Stopped, which describes its methods.
type stopped struct {
	path  string
	dir   *disk.Dir
	state engine.Stored
	end   *engine.History
	start uint64
	heir  uint64 // the ID of the group that Refound makes
}

func lockStopped(path, group string) (*stopped, error) {
	s := &stopped{path: path, heir: rand.Uint64() | 1}
	var err error
	if s.dir, err = disk.Open(path, group); err != nil {
		return nil, s.explain(err)
	}
	if s.state, s.end, err = s.dir.End(); err == nil {
		s.start, err = s.dir.Start()
	}
	if err != nil {
		s.Close()
		return nil, s.explain(err)
	}
	return s, nil
}

func (stoppedDirs) Open(path, group string) (backstage.Stopped[Event], error) {
	if exists, err := disk.Exists(path); err != nil {
		return nil, dirError(path, err)
	} else if !exists {
		return nil, dirError(path, errors.New("no member has kept its data there"))
	}
	s, err := lockStopped(path, group)
	if err != nil {
		return nil, err
	}
	if s.state.Group == 0 || len(s.end.List().Members) == 0 {
		s.Close()
		return nil, s.explain(errors.New("its member never joined the group, so it holds nothing"))
	}
	return s, nil
}

func (stoppedDirs) Create(config Config, position, view uint64) (backstage.Stopped[Event], error) {
	cfg, err := config.resolve()
	if err != nil {
		return nil, err
	}
	s, err := lockStopped(cfg.Dir, cfg.Group)
	if err != nil {
		return nil, err
	}
	if s.end != nil {
		s.Close()
		return nil, s.explain(errors.New("it holds a member's data already; use an empty directory"))
	}
	list := wire.List{Name: cfg.Group, Multicast: wire.ProcessIDOf(cfg.multicast), TTL: uint8(cfg.TTL), View: view}
	s.state.Founders, s.start, s.end = cfg.Founders, position, engine.HistoryFrom(&list, position)
	return s, nil
}

func dirError(path string, err error) error { return fmt.Errorf("%w %q: %w", ErrDisk, path, err) }

func (s *stopped) explain(err error) error {
	if err == nil {
		return nil
	}
	return dirError(s.path, err)
}

func (s *stopped) Facts() backstage.StoppedFacts {
	facts := backstage.StoppedFacts{
		Start: s.start, End: s.end.Position(), Epoch: s.state.LogEpoch.Counter, Snapshots: s.dir.Snapshots(),
	}
	voters := s.end.List().Voters
	for _, v := range voters {
		if v.ID != s.state.Voter {
			facts.Others = append(facts.Others, v.Name)
		}
	}
	facts.Alone = len(voters) == 1 && facts.Others == nil
	return facts
}

func (s *stopped) Load(name string, read func(io.Reader) error) error {
	return s.explain(s.dir.Load(name, s.state.Group, read))
}

func (s *stopped) Replay(ctx context.Context, after, through uint64, each func(*Event)) (uint64, error) {
	reached, err := replayDir(ctx, s.dir, after, through, each)
	return reached, errors.Join(s.explain(err), ctx.Err())
}

func (s *stopped) SetAside() (string, error) {
	path, err := s.dir.SetAside(s.state.Group)
	return path, s.explain(err)
}

func (s *stopped) Hold(name string) error { return s.explain(s.dir.Hold(name)) }

func (s *stopped) Save(name string, write func(io.Writer) error) error {
	return s.explain(s.dir.Save(name, s.heir, s.end.Position(), write))
}

func (s *stopped) Refound() error {
	var clock uint64
	if micros := time.Now().UnixMicro(); micros > 0 && micros < latestClock {
		clock = uint64(micros)
	}
	position, view := s.end.Position(), s.end.List().View
	if position >= maxPosition-positionLeap || view >= 2*latestClock {
		return s.explain(errors.New("the group's positions are at their limit, and cannot leap again"))
	}
	return s.explain(s.dir.Refound(s.state, s.end, engine.Refounding{
		Group: s.heir, Voter: rand.Uint64() | 1, Boot: rand.Uint64() | 1<<63,
		Position: max(position+positionLeap, clock/4),
		View:     max(view+backstage.RecoveredView, clock),
		Epoch:    max(s.state.Promised.Counter+epochLeap, clock/1e6),
	}))
}

func (s *stopped) Close() { _ = s.dir.Close() } // it fails only after a Write
