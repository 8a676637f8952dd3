package replicated

import (
	"errors"
	"fmt"

	"github.com/rmp/rmp/core"
	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
)

// These are the lower layers' errors, so either name works with errors.Is.
var (
	// ErrRejected means that a write had no effect and never will. Trying again is safe.
	ErrRejected = messaging.ErrRejected
	// ErrOutcomeUnknown means that a write may have been applied, or may be yet.
	ErrOutcomeUnknown = messaging.ErrOutcomeUnknown
	// ErrClosed follows Close.
	ErrClosed = messaging.ErrClosed
	// ErrTooLarge means that something is over the limit that the error names.
	ErrTooLarge = messaging.ErrTooLarge
	// ErrNoQuorum means that this member cannot reach a majority. The error says how many voters it sees.
	ErrNoQuorum = core.ErrNoQuorum
	// ErrInvalid marks a key, a name or an option that is not allowed.
	ErrInvalid = core.ErrInvalid
	// ErrLocked is [Store.TryLock]'s answer when the lock is taken.
	ErrLocked = membership.ErrLocked
)

// Errors of a replica.
var (
	// ErrOpenGroup refuses a group without Founders.
	ErrOpenGroup = errors.New("replicated state needs a quorum group: an open group goes on in both sides of a " +
		"partition, and one side's writes are lost when they merge; set Founders (--founders)")
	// ErrNoState means that this replica does not have the state yet. The error says what it is waiting for.
	ErrNoState = errors.New("this replica does not have the state")
	// ErrDiverged means that replicas had different states after the same entries.
	ErrDiverged = errors.New("the replicas have diverged")
	// ErrMismatch means that members run different kinds of machine under one name. See [Config.Kind].
	ErrMismatch = errors.New("members run different machines")
)

func notApplied(cause error) error   { return fmt.Errorf("%w: %w", ErrRejected, cause) }
func maybeApplied(cause error) error { return fmt.Errorf("%w: %w", ErrOutcomeUnknown, cause) }

var (
	errMachineClosed = fmt.Errorf("the machine is %w", ErrClosed)
	errStoreClosed   = fmt.Errorf("the store is %w", ErrClosed)
)
