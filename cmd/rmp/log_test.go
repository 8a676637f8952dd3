package main

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
)

const hostileName = "x\n2030-01-01T00:00:00.000Z [ERROR] forged\r\x1b[2J\u009b\u202e\u2028\" y=1"

func TestTheNetworkCannotForgeALogLine(t *testing.T) {
	for _, asJSON := range []bool{false, true} {
		var out strings.Builder
		log := hclog.New(&hclog.LoggerOptions{JSONFormat: asJSON, Output: logWriter{&out}})
		log.Info("new view", "member", hostileName, "members", []string{hostileName}, "error", errors.New(hostileName))
		line, whole := strings.CutSuffix(out.String(), "\n")
		if !whole || strings.ContainsFunc(line, steersTerminal) || strings.ContainsRune(line, '\u2028') {
			t.Errorf("got %q", out.String())
		}
		var entry struct{ Member string }
		if asJSON && (json.Unmarshal([]byte(line), &entry) != nil || entry.Member != hostileName) {
			t.Errorf("the name did not survive in %s", line)
		}
	}
}
