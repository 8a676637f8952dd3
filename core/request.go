package core

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rmp/rmp/core/internal/engine"
	"github.com/rmp/rmp/core/internal/wire"
)

// Change is a change to what the members agree on, for [Ring.Request]. Package membership
// wraps each in a method of its own.
type Change struct {
	request engine.Request
	target  MemberID
	err     error
}

// ChangeLock asks for a lock, from 1 to 255. If it is held and wait is set, this member
// stands in line for it.
func ChangeLock(number int, wait bool) Change { return lockChange(wire.ChangeLock, number, wait) }

// ChangeUnlock gives up a lock, or a place in line for it.
func ChangeUnlock(number int) Change { return lockChange(wire.ChangeUnlock, number, false) }

func lockChange(op wire.ChangeOp, number int, wait bool) Change {
	if number < 1 || number > 255 {
		return Change{err: fmt.Errorf("lock %d is not from 1 to 255", number)}
	}
	return Change{request: engine.Request{Op: op, Lock: uint8(number), Wait: wait}}
}

// ChangeTTL sets every member's multicast TTL, from 0 to 255.
func ChangeTTL(ttl int) Change {
	if ttl < 0 || ttl > 255 {
		return Change{err: fmt.Errorf("a TTL of %d is not from 0 to 255", ttl)}
	}
	return Change{request: engine.Request{Op: wire.ChangeTTL, TTL: uint8(ttl)}}
}

// ChangeMinSize sets every member's Config.MinSize.
func ChangeMinSize(size int) Change {
	code, err := minSizeCode(size)
	return Change{request: engine.Request{Op: wire.ChangeMinSize, MinSize: code}, err: err}
}

// ChangeEvict removes another member, which stops with ErrEvicted.
func ChangeEvict(id MemberID) Change {
	return Change{request: engine.Request{Op: wire.ChangeRemoveByProxy}, target: id}
}

// Request orders a change after this member's earlier packets, and waits until it has
// committed and [Ring.Status] shows the result. An error matches [ErrRejected] or
// [ErrOutcomeUnknown].
func (r *Ring) Request(ctx context.Context, change Change) error {
	var receipt Receipt
	if err := r.request(ctx, change, receipt.begin()); err != nil {
		return rejected(err)
	}
	if err := receipt.Wait(ctx); err != nil {
		return err
	}
	if change.request.Wait && r.turnedAway(change.request.Lock) {
		return rejected(fmt.Errorf("the group's limit of %d waits for locks is reached", wire.MaxWaiters))
	}
	return nil
}

func (r *Ring) request(ctx context.Context, change Change, claim claim) error {
	switch op := change.request.Op; {
	case change.err != nil:
		return change.err
	case op == 0:
		return errors.New("the change is empty")
	case op == wire.ChangeMinSize && r.cfg.Founders != 0:
		return errMinSizeInQuorumGroup
	case op == wire.ChangeRemoveByProxy && change.target == r.Self().ID:
		return errors.New("a member cannot evict itself: use Leave")
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.awaitRoom(ctx, false); err != nil {
		return err
	}
	defer r.turn()
	if change.request.Op == wire.ChangeRemoveByProxy {
		members := r.engine.Settled().Members
		i := slices.IndexFunc(members, func(m wire.Member) bool { return memberID(m.Boot) == change.target })
		if i < 0 {
			return fmt.Errorf("%w: %v", ErrNotMember, change.target)
		}
		change.request.Target = members[i].Boot
	}
	number, err := r.engine.Request(r.now(), change.request)
	if err == nil {
		r.outbox.promise(number, claim)
	}
	return err
}

// turnedAway reports that the line for locks had no room for this member.
func (r *Ring) turnedAway(lock uint8) bool {
	self, waits := r.Self().ID, 0
	for _, l := range r.Status().Locks {
		if l.Number == int(lock) && (l.Holder == self || slices.Contains(l.Waiters, self)) {
			return false
		}
		waits += len(l.Waiters)
	}
	return waits >= wire.MaxWaiters
}
