package subject

import (
	"regexp"
	"strings"
	"testing"
)

func TestCheck(t *testing.T) {
	for _, c := range []struct{ text, asSubject, asPattern string }{
		{"a", "", ""},
		{"prices.eur-usd.$1", "", ""},
		{"größe.日本", "", ""},
		{strings.Repeat("a", MaxLength), "", ""},
		{strings.Repeat("a", MaxLength+1), "limit is 255", "limit is 255"},
		{"", "is empty", "is empty"},
		{".a", "empty token", "empty token"},
		{"a.", "empty token", "empty token"},
		{"a..b", "empty token", "empty token"},
		{"a b", "space", "space"},
		{"a\r\nb", "control", "control"},
		{"a\u009bb", "control", "control"},
		{"a\xff", "UTF-8", "UTF-8"},
		{"*.a.>", "only a subscription", ""},
		{"a*", "only a subscription", "whole token"},
		{">.a", "only a subscription", "after >"},
	} {
		for want, err := range map[*string]error{&c.asSubject: Check(c.text), &c.asPattern: CheckPattern(c.text)} {
			if (err == nil) != (*want == "") || err != nil && !strings.Contains(err.Error(), *want) {
				t.Errorf("%q: got %v, want %q", c.text, err, *want)
			}
		}
	}
}

var matches = []struct {
	pattern, subject string
	want             bool
}{
	{"a", "a", true},
	{"a", "A", false},
	{"a", "ab", false},
	{"a", "a.b", false},
	{"a.b", "a", false},
	{"*", "a", true},
	{"*", "a.b", false},
	{"a.*.c", "a.b.c", true},
	{"a.*.c", "a.b.d", false},
	{">", "a.b.c", true},
	{"a.>", "a.b.c", true},
	{"a.>", "a", false},
	{">", "_rmp.rpc", false},
	{"*.rpc", "_rmp.rpc", false},
	{"_rmp.>", "_rmp.rpc", true},
	{">", "_rmpx.rpc", true},
	{"a.*", "a._rmp", true},
}

func TestMatch(t *testing.T) {
	for _, c := range matches {
		if got := Match(c.pattern, c.subject); got != c.want {
			t.Errorf("Match(%q, %q) = %v", c.pattern, c.subject, got)
		}
	}
}

// FuzzMatch holds Match to a regular expression, and the fast check to the full one.
func FuzzMatch(f *testing.F) {
	for _, c := range matches {
		f.Add(c.pattern, c.subject)
	}
	f.Fuzz(func(t *testing.T, pattern, subject string) {
		got := Match(pattern, subject)
		if plain(subject) && check(subject, false) != nil {
			t.Fatalf("%q passes only the fast check", subject)
		}
		if Check(subject) != nil || CheckPattern(pattern) != nil {
			return
		}
		expression := strings.NewReplacer(`\*`, `[^.]+`, `>`, `.+`).Replace(regexp.QuoteMeta(pattern))
		want := regexp.MustCompile("^"+expression+"$").MatchString(subject) && Reserved(pattern) == Reserved(subject)
		if got != want {
			t.Fatalf("Match(%q, %q) = %v", pattern, subject, got)
		}
	})
}
