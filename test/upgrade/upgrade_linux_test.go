package upgrade

import (
	"flag"
	"math/rand/v2"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/rmp/rmp/test/cmdtest"
	"github.com/rmp/rmp/test/released"
	"github.com/rmp/rmp/test/ringtest"
)

var (
	rounds = flag.Int("rounds", 1, "how many times to upgrade and go back")
	seed   = flag.Uint64("seed", 1, "it fixes the order of the nodes and of the faults")

	oldBinary    string
	errOldBinary error
)

func TestMain(m *testing.M) {
	oldBinary, errOldBinary = released.Binary() // now, since the namespace cannot download modules
	cmdtest.Main(m, cmdtest.RaceFlags()...)
}

func TestUpgradeAndBack(t *testing.T) {
	released.Need(t, errOldBinary)
	random := rand.New(rand.NewPCG(*seed, 0))
	g := newGroup(t, oldBinary)
	load := startLoad(g, oldBinary)
	for range *rounds {
		order := random.Perm(len(faults))
		for _, binary := range []string{cmdtest.Binary(), oldBinary} {
			for _, i := range random.Perm(len(g.nodes)) {
				g.replace(g.nodes[i], binary)
				load.awaitWrites()

				f, victim := faults[order[0]], g.nodes[random.IntN(len(g.nodes))]
				order = append(order[1:], order[0])
				t.Logf("%s: %s", victim.name, f.name)
				f.strike(g, victim, load.awaitWrites)
				g.settle()
				load.awaitWrites()
			}
			load.audit()
		}
	}
	load.stop()
	cutPower(g, nil, nil)
	g.settle()
	load.audit()
}

func TestGoingBackAfterACrash(t *testing.T) {
	released.Need(t, errOldBinary)
	g := newGroup(t, cmdtest.Binary())
	load := startLoad(g, oldBinary)
	load.awaitWrites()
	g.crashAndGoBack()
	load.awaitWrites()
	load.stop()
	load.audit()
}

// crashAndGoBack follows "Upgrade without a stop" in docs/deployment.md.
func (g *group) crashAndGoBack() {
	for _, n := range g.nodes {
		n.Send(syscall.SIGKILL)
	}
	for _, n := range g.nodes {
		n.Kill()
		n.binary = oldBinary
		g.start(n)
		n.Wait(1, "format version 3")
		cmdtest.Start(g.t, "kv", "list", groupName, "--data", n.dir).Wait(0)
		g.start(n)
	}
	g.settle()
}

// A fault returns once it is over. Where it leaves a majority, it lasts until writes have gone on without the victim.
var faults = []struct {
	name   string
	strike func(g *group, victim *node, awaitWrites func())
}{
	{"is killed", func(g *group, n *node, awaitWrites func()) {
		n.Kill()
		awaitWrites()
		g.start(n)
	}},
	{"is killed, and loses its directory", func(g *group, n *node, awaitWrites func()) {
		n.Kill()
		ringtest.Must(g.t, os.RemoveAll(n.dir))
		awaitWrites()
		g.start(n)
	}},
	{"freezes until it is removed", func(g *group, n *node, awaitWrites func()) {
		n.Send(syscall.SIGSTOP)
		g.awaitRemoval(n)
		awaitWrites()
		n.Send(syscall.SIGCONT)
	}},
	{"is stopped half of the time", func(_ *group, n *node, _ func()) {
		for range 5 {
			for _, signal := range []os.Signal{syscall.SIGSTOP, syscall.SIGCONT} {
				n.Send(signal)
				time.Sleep(50 * time.Millisecond)
			}
		}
	}},
	{"is cut off until it is removed", func(g *group, n *node, awaitWrites func()) {
		ringtest.Must(g.t, g.lan.Partition([]netip.Addr{n.host.Addr}))
		g.awaitRemoval(n)
		awaitWrites()
		ringtest.Must(g.t, g.lan.Heal())
	}},
	{"is killed with all the others", cutPower},
}

func cutPower(g *group, _ *node, _ func()) {
	for _, n := range g.nodes {
		n.Send(syscall.SIGKILL)
	}
	for _, n := range g.nodes {
		n.Kill()
		g.start(n)
	}
}
