package core

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/core/internal/wire"
	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/internal/wait"
)

// Backstage is for this module's other packages, which alone can make its argument.
func Backstage(backstage.Key) backstage.Dirs[Config, Event] { return stoppedDirs{} }

// Backstage is for this module's other packages, which alone can make its argument.
func (r *Ring) Backstage(backstage.Key) backstage.Ring[Event] { return backstageRing{r} }

type backstageRing struct{ ring *Ring }

func (b backstageRing) Lock(ctx context.Context, number int, standInLine bool) error {
	return b.ring.changeLock(ctx, number, engine.Request{Op: wire.ChangeLock, Wait: standInLine})
}

func (b backstageRing) Unlock(ctx context.Context, number int) error {
	return b.ring.changeLock(ctx, number, engine.Request{Op: wire.ChangeUnlock})
}

func (b backstageRing) AllOrdered(wake chan<- struct{}) bool { return b.ring.allOrderedOrWake(wake) }

func (b backstageRing) TrySend(p Packet) bool { return b.ring.trySend(&p) }

func (b backstageRing) PackOnReader(wake chan<- struct{}, pack func()) {
	b.ring.mu.Lock()
	defer b.ring.mu.Unlock()
	b.ring.outbox.inline = inlinePacker{wake: wake, pack: pack}
}

func (b backstageRing) TakeOverReceiving() wait.Signal {
	b.ring.inbox.busy.Store(true)
	return b.ring.inbox.ready
}

func (b backstageRing) Poll() ([]Event, error)        { return b.ring.poll() }
func (b backstageRing) Loans(ev *Event) *atomic.Int32 { return ev.loans }

func (b backstageRing) ReadNetwork(done func() bool) { backstagePort{b.ring.port}.ReadNetwork(done) }
func (b backstageRing) Interrupt()                   { backstagePort{b.ring.port}.Interrupt() }

// Backstage is for this module's other packages, which alone can make its argument.
func (p *Port) Backstage(backstage.Key) backstage.Network { return backstagePort{p} }

type backstagePort struct{ port *Port }

func (b backstagePort) ReadNetwork(done func() bool) {
	if lender := b.port.bound.Load().lender; lender != nil {
		lender.Borrow(borrowedIngress{ingress{b.port}}, done)
	}
}

func (b backstagePort) Interrupt() {
	if lender := b.port.bound.Load().lender; lender != nil {
		lender.Interrupt()
	}
}

func (b backstageRing) Journal() backstage.Journal[Event] {
	if b.ring.storage.dir == nil {
		return nil
	}
	return journal(b)
}

func (b backstageRing) SetLoading(loading bool) {
	r := b.ring
	r.mu.Lock()
	defer r.mu.Unlock()
	r.engine.SetLoading(loading)
	r.turn()
}

func (b backstageRing) SetHolding(member uint64, holding bool, stalled time.Duration) {
	r := b.ring
	r.mu.Lock()
	defer r.mu.Unlock()
	r.engine.SetHolding(member, holding, stalled)
	r.turn()
}

func (b backstageRing) AgreedFailTimeout() time.Duration {
	b.ring.mu.Lock()
	defer b.ring.mu.Unlock()
	if list := b.ring.engine.CommittedList(); list != nil {
		return list.FailTimeout
	}
	return 0
}

func (b backstageRing) Voteless() map[uint64]bool {
	r, ids := b.ring, map[uint64]bool{}
	r.mu.Lock()
	defer r.mu.Unlock()
	if list := r.engine.CommittedList(); list != nil {
		for i := range list.Members {
			if m := &list.Members[i]; !hasVoter(list, m.Voter) {
				ids[uint64(memberID(m.Boot))] = true
			}
		}
	}
	return ids
}

// Backstage is for this module's other packages, which alone can make its argument.
func (c *Config) Backstage(backstage.Key) *backstage.Options { return &c.layers }
