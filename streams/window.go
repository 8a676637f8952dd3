package streams

import "time"

// A receiver grants credit only for what it can hold unread. So its subscription never fills, which would hold up the
// whole group.
const (
	// maxWindow keeps a gigabit link busy while a receiver is off the processor for 25 ms.
	maxWindow = 4 << 20
	minWindow = 128 << 10
	// windowBudget is shared among the transfers that a node is receiving.
	windowBudget = 16 << 20
	// chunkCharge is added to each chunk's size, so that small ones are bounded too.
	chunkCharge = 4 << 10
	// progressInterval spaces out the reports that are only for show, or to prove life.
	progressInterval = 100 * time.Millisecond
)

func chunkCost(size int) int64 { return int64(size) + chunkCharge }

func (n *Node) window() int64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return int64(min(max(windowBudget/max(len(n.incoming), 1), minWindow), maxWindow))
}
