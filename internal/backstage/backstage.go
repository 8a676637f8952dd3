// Package backstage is what the layers above core need of a ring, and its users do not. Package core supplies it, through
// its functions named Backstage. Core imports this package, so its Config and Event appear here as type parameters.
package backstage

import (
	"context"
	"io"
	"sync/atomic"
	"time"

	"github.com/rmp/rmp/internal/wait"
)

// Key keeps users from calling the methods that take it: only this module can name the type.
type Key struct{ _ struct{} }

// NoWait is a context with which core.Ring.Send fails instead of waiting. The goroutine that reads the network must
// not wait for the ring.
var NoWait context.Context = noWait{context.Background()}

type noWait struct{ context.Context }

// Network lets a goroutine that waits for a port's datagrams read them itself, so that no other has to wake it.
type Network interface {
	// ReadNetwork does the work of the port's reader until done, which it calls after each batch and each Interrupt.
	// It returns early if it cannot read.
	ReadNetwork(done func() bool)
	Interrupt()
}

// Options are the part of a core.Config that the layers set.
type Options struct {
	// Loading is the ring's state until Ring.SetLoading.
	Loading bool
	// HearMulticast has a dialled port receive what is sent to the multicast address.
	HearMulticast bool
	// AnyPortIfTaken lets a member do as a client does when the port in Bind is taken.
	AnyPortIfTaken bool
}

// Ring's errors are as those of core.Ring.Evict.
type Ring[Event any] interface {
	// Lock asks for a lock, and returns once the ring's Status shows the answer. If it is held and wait is set,
	// this member stands in line for it.
	Lock(ctx context.Context, number int, wait bool) error
	// Unlock gives up a lock, or a place in line for it.
	Unlock(ctx context.Context, number int) error

	// TakeOverReceiving makes core.Ring.Receive fail from now on. Poll takes its place, and does not wait. If Poll
	// returns nothing, ready is raised when it would.
	TakeOverReceiving() (ready wait.Signal)
	Poll() ([]Event, error)
	// Loans keeps a packet's payload valid while it is above zero. It must be raised before the next Poll.
	Loans(*Event) *atomic.Int32
	// What ReadNetwork reads does not raise ready, so done must see to it that Poll is called.
	Network

	// AllOrdered reports whether every packet sent so far has its place in the order. If not, and wake is not nil,
	// the ring sends once on wake, without blocking, when they have or when it stops. A packer that fills its next
	// packet until then gets large packets under load, and no delay when idle.
	AllOrdered(wake chan<- struct{}) bool

	// SetLoading says whether this member lacks the state of the group's machines. It is given no vote while it does.
	SetLoading(loading bool)
	// Voteless holds the IDs of the members that have no vote, as last committed. It may be ahead of the view.
	Voteless() map[uint64]bool
	// AgreedFailTimeout is the group's, as last committed. It is 0 while any member is of the first release.
	AgreedFailTimeout() time.Duration

	// SetHolding says whether a member has asked senders to wait for its application, and for how long that has made
	// no progress. Such a member is named in Stats.Slow, and is evicted once stalled reaches Config.SlowTimeout.
	SetHolding(member uint64, holding bool, stalled time.Duration)

	// Meters reads the ring's meters now.
	Meters() Meters

	// Journal is nil without Config.Dir.
	Journal() Journal[Event]
}

// Journal is a durable member's log on disk, and the snapshots that stand in for the part that was trimmed. The log
// keeps all that follows any snapshot in the directory, whether or not this process has asked for that snapshot.
//
// Its methods are safe for concurrent use. The ring does not finish closing while one of them is at work.
type Journal[Event any] interface {
	// Hold keeps the whole log until the first Save under a name. It does nothing if there has been one.
	Hold(name string) error
	// Held reports whether there is a hold or a snapshot under a name.
	Held(name string) bool
	// Remove deletes the hold or the snapshot under a name, so that the log is no longer kept for it.
	Remove(name string) error
	// Save atomically replaces a snapshot with one of the state at a committed position. A name is up to 80 bytes,
	// and has one Save at a time.
	Save(name string, position uint64, write func(io.Writer) error) error
	// Load calls read with a snapshot, if there is one. Damage gives read an error, never a wrong byte.
	Load(name string, read func(io.Reader) error) error

	// Start waits until the disk has the log through a committed position, and returns the position after which the
	// log has no hole. Holes are left by trimming, and by an absence longer than the other members' memory.
	Start(ctx context.Context, through uint64) (start uint64, err error)
	// Replay passes each the packets and views after one position and through another, which has committed. An event
	// is valid only during the call. It returns how far it got: short of through if it met a hole.
	Replay(ctx context.Context, after, through uint64, each func(*Event)) (reached uint64, err error)

	// Written is how many bytes of log this process found on disk, and has written since.
	Written() int64
	// AwaitWritten waits until Written has reached a number, as when it is time for another snapshot.
	AwaitWritten(ctx context.Context, bytes int64) error
}

// Packer is the part of a Ring that lets a bus send its packets without waking a goroutine for them.
type Packer[Packet any] interface {
	// TrySend is Send, unless that would wait or fail. Then it does nothing.
	TrySend(Packet) bool
	// PackOnReader has a reader of the network call pack, where it would raise wake for AllOrdered. pack must not wait.
	PackOnReader(wake chan<- struct{}, pack func())
}
