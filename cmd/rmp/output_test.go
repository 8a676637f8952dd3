package main

import (
	"bytes"
	"encoding/json"
	"io"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/rmp/rmp/membership"
	"github.com/rmp/rmp/messaging"
)

func FuzzEscaping(f *testing.F) {
	for _, seed := range []string{"", "plain é", "\x1b]0;title\a", "\u009b2J\x7f", "\x9b\xff", "a\r\n\tb", "\u202egpj.exe", `"\`, "\ufffd"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		line := append(appendJSONData([]byte("{"), data), '}')
		for _, shown := range []string{printable(string(data)), string(line)} {
			if !utf8.ValidString(shown) || strings.ContainsFunc(shown, steersTerminal) {
				t.Errorf("%q is shown as %q", data, shown)
			}
		}
		var decoded jsonData
		if err := json.Unmarshal(line, &decoded); err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		got := decoded.Binary
		if decoded.Text != nil {
			got = []byte(*decoded.Text)
		}
		if !bytes.Equal(got, data) {
			t.Errorf("%q came back from %s as %q", data, line, got)
		}
	})
}

func TestPrintingALineAllocatesNothing(t *testing.T) {
	event := &messaging.Event{
		Sender:  &membership.Member{Name: strings.Repeat("n", 64)},
		Message: messaging.Message{Subject: strings.Repeat("s", 200), Data: []byte("é\"\x1b")},
	}
	for _, asJSON := range []bool{false, true} {
		printer := &linePrinter{out: io.Discard, json: asJSON}
		allocs := testing.AllocsPerRun(100, func() {
			printer.addMessage(event)
			if err := printer.flush(); err != nil {
				t.Fatal(err)
			}
		})
		if allocs > 0 {
			t.Errorf("json=%v: %v allocations", asJSON, allocs)
		}
	}
}
