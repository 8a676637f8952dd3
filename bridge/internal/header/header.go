// Package header carries header fields between NATS and a group, without letting either side
// forge those that the bridge or the NATS server acts on.
package header

import (
	"encoding/base64"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/rmp/rmp/messaging"
)

// The bridge's own fields.
const (
	// Origin is a message's position, its group's prefix and its sender. They share a field
	// because each one slows the server and every subscriber.
	Origin = "Rmp-Origin"
	Gap    = "Rmp-Gap"
	// Via has the prefix of each other group that a message or a call has left. It alone crosses as it is.
	Via = "Rmp-Via"
	// Encoded wraps a field that NATS would change, refuse or mistake for a status.
	Encoded  = "Rmp-Base64"
	Imported = "Rmp-Imported"
	Source   = "Rmp-Source"

	Mode     = "Rmp-Mode"
	Member   = "Rmp-Member"
	Timeout  = "Rmp-Timeout"
	Key      = "Rmp-Key"
	Revision = "Rmp-Revision"
	TTL      = "Rmp-TTL"
	After    = "Rmp-After"
)

func reserved(name string) bool {
	return name != Via && (hasPrefixFold(name, "rmp-") || hasPrefixFold(name, "nats-"))
}

func hasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix)
}

// ToNATS adds a group's fields to dst.
func ToNATS(dst nats.Header, h messaging.Header) {
	for name, value := range h.All() {
		switch {
		case reserved(name):
		case passesAsIs(name, value):
			dst.Add(name, value)
		default:
			dst.Add(Encoded, base64.StdEncoding.EncodeToString([]byte(name+":"+value)))
		}
	}
}

func passesAsIs(name, value string) bool {
	return name != "Status" && !strings.ContainsAny(name, `"(),/;<=>?@[\]{}`) &&
		!strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r == 0x7f }) &&
		strings.Trim(value, " ") == value
}

// FromNATS returns h with a NATS message's fields added, in the order of their names.
// The group that it has just left becomes one more Via.
func FromNATS(h messaging.Header, src nats.Header) messaging.Header {
	if len(src) == 0 {
		return h
	}
	for _, name := range slices.Sorted(maps.Keys(src)) {
		for _, value := range src[name] {
			name := name
			switch name {
			case Encoded:
				name, value = unwrap(value)
			case Origin:
				name, value = Via, prefixOf(value)
			}
			if !reserved(name) {
				h = h.With(name, value)
			}
		}
	}
	return h
}

// unwrap gives a field that is not well wrapped its reserved name, so that it is left out.
func unwrap(encoded string) (name, value string) {
	field, err := base64.StdEncoding.DecodeString(encoded)
	name, value, found := strings.Cut(string(field), ":")
	if err != nil || !found {
		return Encoded, ""
	}
	return name, value
}

// Passed reports whether a message has already left the group with this prefix.
func Passed(h nats.Header, prefix string) bool {
	return slices.Contains(h[Via], prefix) || slices.ContainsFunc(h[Origin], func(origin string) bool { return prefixOf(origin) == prefix })
}

// FormatOrigin puts the sender last, since only a member's name can have spaces.
func FormatOrigin(position uint64, prefix, sender string) string {
	var digits [20]byte
	return string(strconv.AppendUint(digits[:0], position, 10)) + " " + prefix + " " + sender
}

func prefixOf(origin string) string {
	_, rest, _ := strings.Cut(origin, " ")
	prefix, _, _ := strings.Cut(rest, " ")
	return prefix
}
