package main

import (
	"errors"
	"net/netip"
	"time"

	"github.com/rmp/rmp/bench/internal/member"
	"github.com/rmp/rmp/bench/internal/order"
)

// killed is kill -9: the host stays up, and its kernel refuses what is sent to the process.
func killed(t *trial, victim int) error { return t.processes[victim].cmd.Process.Kill() }

// silenced is a pulled cable.
func silenced(t *trial, victim int) error {
	return t.lan.Partition([]netip.Addr{t.lan.Hosts[victim].Addr})
}

func leader(p *process) bool   { return p.role.Leads }
func follower(p *process) bool { return !p.role.Leads }

// pauseAfter fails one member while all send every millisecond, and gives the longest time
// that any survivor went without a delivery.
func pauseAfter(fail func(*trial, int) error, choose func(*process) bool) load {
	// A system may go on for a while before it feels the failure.
	const before, after = 200 * time.Millisecond, time.Second
	return func(t *trial) (figures, error) {
		victims := t.where(choose)
		if len(victims) == 0 {
			return nil, errors.New("no member has the role that should fail")
		}
		for _, step := range []member.Step{member.Expect, member.Tick} {
			if _, err := t.ask(member.Command{Step: step}); err != nil {
				return nil, err
			}
		}
		time.Sleep(before)
		t.processes[victims[0]].failed = true
		if err := fail(t, victims[0]); err != nil {
			return nil, err
		}
		results, err := t.ask(member.Command{Step: member.Outlast, Start: time.Now().Add(after)})
		if err != nil {
			return nil, err
		}
		var longest time.Duration
		var got []order.Digest
		for _, i := range t.where(func(p *process) bool { return !p.failed }) {
			longest, got = max(longest, results[i].Pause), append(got, results[i].Digest)
		}
		return figures{pause: longest.Seconds() * 1000}, order.Agree(got)
	}
}
