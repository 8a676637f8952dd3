package replicated

import (
	"context"
	"fmt"
)

var errNilRead = fmt.Errorf("%w: the function that reads is nil", ErrInvalid)

// Read calls read once this replica has every change that any member acknowledged before the call. Nothing is
// applied while read runs, so it can look at the StateMachine, and should be quick. Several reads can run at once;
// none may call the Machine.
func (m *Machine) Read(ctx context.Context, read func()) error {
	if read == nil {
		return errNilRead
	}
	for {
		if err := m.Barrier(ctx); err != nil {
			return err
		}
		// A replica that has since fallen behind could be part-way through rebuilding an earlier state.
		if m.readIf(m.current.Load, read) {
			return nil
		}
	}
}

// ReadLocal is Read of this replica as it is, which is fast and needs no majority, but may be stale. It sees this
// member's own acknowledged proposals. While the state is being replaced, it fails with [ErrNoState].
func (m *Machine) ReadLocal(read func()) error {
	if read == nil {
		return errNilRead
	}
	if m.life.Err() != nil {
		return m.Err()
	}
	if !m.readIf(func() bool { return m.replica.whole && m.replica.position >= m.replica.highest }, read) {
		return m.noState()
	}
	return nil
}

func (m *Machine) readIf(usable func() bool, read func()) bool {
	m.replica.mu.RLock()
	defer m.replica.mu.RUnlock()
	if !usable() {
		return false
	}
	read()
	return true
}

// Barrier is the wait of Read, for a StateMachine that guards its own reads. Concurrent calls share one message.
func (m *Machine) Barrier(ctx context.Context) error {
	if m.life.Err() != nil {
		return m.Err()
	}
	passed, first := m.notices.joinBarrier()
	if first {
		m.wake.Raise()
	}
	select {
	case <-passed:
		return nil
	case <-ctx.Done():
		return m.explain(ctx.Err())
	case <-m.life.Done():
		return m.Err()
	}
}
