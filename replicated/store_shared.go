package replicated

import "github.com/rmp/rmp/messaging"

// These are package messaging's errors, so either name works with errors.Is.
var (
	// ErrRejected means that a write had no effect and never will. Trying again is safe.
	ErrRejected = messaging.ErrRejected
	// ErrOutcomeUnknown means that a write may have been applied, or may be yet.
	ErrOutcomeUnknown = messaging.ErrOutcomeUnknown
	// ErrClosed follows Close.
	ErrClosed = messaging.ErrClosed
	// ErrTooLarge means that something is over the limit that the error names.
	ErrTooLarge = messaging.ErrTooLarge
)
