package core

import (
	"cmp"
	"strings"

	"github.com/rmp/rmp/core/internal/wire"
)

// maxUnjudged bounds the candidates that wait for Config.Admit.
const maxUnjudged = 1024

// screen puts candidates to Config.Admit, away from the engine.
type screen struct {
	waiting fifo[wire.Member]
	busy    bool
}

func (r *Ring) screenCandidates(candidates []wire.Member) {
	s := &r.screen
	for _, c := range candidates {
		if s.waiting.len() < maxUnjudged {
			s.waiting.push(c)
		}
	}
	if s.waiting.len() > 0 && !s.busy {
		s.busy = true
		go r.judgeCandidates()
	}
}

func (r *Ring) judgeCandidates() {
	r.mu.Lock()
	for r.screen.waiting.len() > 0 && r.err == nil {
		candidate := r.screen.waiting.pop()
		r.mu.Unlock()
		refusal := refusalText(r.cfg.Admit(memberOf(&candidate)))
		r.mu.Lock()
		r.engine.Judge(candidate.Boot, refusal)
		r.turn()
	}
	r.screen.busy = false
	r.mu.Unlock()
}

// refusalText fits an error into a packet. It is empty only for nil.
func refusalText(err error) string {
	if err == nil {
		return ""
	}
	text := err.Error()
	return cmp.Or(strings.ToValidUTF8(text[:min(len(text), wire.MaxReason)], ""), "no reason given")
}
