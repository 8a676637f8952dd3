// Package subject checks subjects and patterns, and matches one against the other.
package subject

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	// MaxLength is the most bytes in a subject or a pattern.
	MaxLength = 255
	// ReservedToken is the first token of the subjects that no leading wildcard matches.
	ReservedToken = "_rmp"
)

// Check says what is wrong with a subject, if anything.
func Check(subject string) error {
	if plain(subject) {
		return nil
	}
	return check(subject, false)
}

// CheckPattern is Check for a subject that may have wildcards.
func CheckPattern(pattern string) error { return check(pattern, true) }

// plain recognises the usual valid subject in one pass, for senders that change subject often.
func plain(s string) bool {
	previous := byte('.')
	for i := range len(s) {
		c := s[i]
		if c <= ' ' || c > '~' || c == '*' || c == '>' || c == '.' && previous == '.' {
			return false
		}
		previous = c
	}
	return previous != '.' && len(s) <= MaxLength
}

func check(s string, wildcards bool) error {
	switch {
	case s == "":
		return errors.New("the subject is empty")
	case len(s) > MaxLength:
		return fmt.Errorf("the subject has %d bytes; the limit is %d", len(s), MaxLength)
	case !utf8.ValidString(s):
		return fmt.Errorf("subject %q is not UTF-8", s)
	case strings.ContainsFunc(s, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }):
		return fmt.Errorf("subject %q has a space or a control character", s)
	}
	for rest, more := s, true; more; {
		var token string
		token, rest, more = strings.Cut(rest, ".")
		switch {
		case token == "":
			return fmt.Errorf("subject %q has an empty token", s)
		case !strings.ContainsAny(token, "*>"):
		case !wildcards:
			return fmt.Errorf("subject %q has a wildcard, which only a subscription may use", s)
		case len(token) > 1:
			return fmt.Errorf("subject %q has a wildcard that is not a whole token", s)
		case token == ">" && more:
			return fmt.Errorf("subject %q has tokens after >", s)
		}
	}
	return nil
}

// Reserved reports whether a subject or a pattern begins with ReservedToken.
func Reserved(s string) bool {
	first, _, _ := strings.Cut(s, ".")
	return first == ReservedToken
}

// Match reports whether a valid pattern covers a valid subject.
func Match(pattern, subject string) bool {
	if Reserved(subject) && !Reserved(pattern) {
		return false
	}
	for {
		want, patternRest, patternGoesOn := strings.Cut(pattern, ".")
		token, subjectRest, subjectGoesOn := strings.Cut(subject, ".")
		switch {
		case want == ">":
			return true
		case want != "*" && want != token, patternGoesOn != subjectGoesOn:
			return false
		case !patternGoesOn:
			return true
		}
		pattern, subject = patternRest, subjectRest
	}
}
