package core

import (
	"errors"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
)

func TestALogEntryKeepsToOneLine(t *testing.T) {
	var out strings.Builder
	q := newLogQueue(&settings{Config: Config{Logger: hclog.New(&hclog.LoggerOptions{Output: &out})}})
	const name = "a\n[ERROR] forged"
	q.warn("stopped", "member", name, "members", []string{name}, "error", errors.New(name))
	q.close()
	<-q.drained
	if got := out.String(); strings.Count(got, "\n") != 1 || strings.Count(got, "forged") != 3 {
		t.Errorf("got %q", got)
	}
}
