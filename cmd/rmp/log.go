package main

import (
	"io"
	"strings"
)

// logWriter keeps each entry of a log to one harmless line. hclog writes an entry at a time,
// and spreads a value that has newlines over several lines.
type logWriter struct{ io.Writer }

var unicodeLineBreaks = strings.NewReplacer("\u2028", `\u2028`, "\u2029", `\u2029`)

func (w logWriter) Write(entry []byte) (int, error) {
	line := unicodeLineBreaks.Replace(printable(strings.TrimRight(string(entry), "\n ")))
	if _, err := io.WriteString(w.Writer, line+"\n"); err != nil {
		return 0, err
	}
	return len(entry), nil
}
