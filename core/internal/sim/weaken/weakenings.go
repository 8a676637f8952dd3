package main

// weakening is a change to the engine that breaks safety.
type weakening struct {
	name  string
	edits []edit
}

// edit replaces text that occurs exactly once in a file of the engine.
type edit struct{ file, old, new string }

var weakenings = []weakening{
	{"pick the longest log, ignoring its epoch", []edit{
		{"reformation.go", "if v.logEpoch != o.logEpoch {", "if v.have == o.have {"},
	}},
	{"commit inherited entries before the opening list", []edit{
		{"commit.go", "t >= l.At && t >= q.tip.list.Opening", "t >= l.At"},
		// Only a report from before the installation can stop short of the opening list.
		{"commit.go", "	case e.reports(&p.status):\n\t\treturn p.status.Synced", "	case p.status.Group == e.group && p.status.Promised == e.logEpoch:\n\t\treturn min(p.status.Synced, e.log.tip.list.Opening-1) + e.have(p) - min(e.have(p), e.log.tip.list.Opening-1)"},
	}},
	{"change voters before the opening list commits", []edit{
		{"voters.go", "commit >= list.VotersChanged && commit >= list.Opening", "commit >= list.VotersChanged"},
	}},
	{"cut the log before fetching its replacement", []edit{
		{"install.go", "	e.resetFrontier(&e.staging.frontier, &e.log.settled)\n}", "	e.resetFrontier(&e.staging.frontier, &e.log.settled)\n\te.cutLog(e.log.committed)\n}"},
	}},
	{"count votes against the reform site's own voters", []edit{
		{"reformation.go", "!e.elects(best)", "!e.elects(&e.self.vote)"},
	}},
	{"found with a majority of the founders", []edit{
		{"founding.go", "max(e.founders, 1)", "majority(e.founders)"},
	}},
	{"keep an identity after losing state", []edit{
		{"peers.go", "e.random.Uint64()|1)", "NameHash(e.cfg.Profile.Name))"},
	}},
}
