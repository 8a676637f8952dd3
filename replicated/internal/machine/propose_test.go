package machine

import (
	"bytes"
	"testing"

	"github.com/rmp/rmp/replicated/internal/machine/chunk"
)

func TestOnlyALoneProposalSkipsTheSender(t *testing.T) {
	var p proposer
	p.init(1000)
	var sent [][]byte
	accept := func(c []byte) bool { sent = append(sent, bytes.Clone(c)); return true }
	refuse := func([]byte) bool { return false }
	alone := func(size int, publish func([]byte) bool) bool {
		return p.sendAlone(p.pool.Get().(*proposal), make([]byte, size), publish)
	}
	viaSender := func(proposals int) {
		for range proposals {
			p.enqueue(p.pool.Get().(*proposal), []byte("queued"))
		}
		chunks, _ := p.take(nil, onDemand)
		accept(chunks[0])
	}
	applyAll := func() { p.retire(p.header.Number, failure(nil)) }
	check := func(what string, got, want bool) {
		t.Helper()
		if got != want {
			t.Fatalf("%s: sent at once %v, want %v", what, got, want)
		}
	}

	viaSender(2)
	p.giveBack()
	applyAll()
	check("after a shared chunk", alone(1, accept), false)
	viaSender(1)
	applyAll()
	check("while the sender may be reading a spare chunk", alone(1, accept), false)
	p.giveBack()
	check("when the bus refuses", alone(1, refuse), false)
	check("when it needs two chunks", alone(p.chunkLimit, accept), false)
	check("after those", alone(1, accept), true)
	check("behind another", alone(1, accept), false)
	viaSender(1)
	applyAll()

	for i, c := range sent {
		if h, _, ok := chunk.Parse(c); !ok || h.Number != uint64(i+1) {
			t.Errorf("chunk %d has the number %d", i+1, h.Number)
		}
	}
	if len(sent) != 4 || p.unapplied != 0 {
		t.Errorf("%d chunks were sent, and %d bytes count as unapplied", len(sent), p.unapplied)
	}
}
