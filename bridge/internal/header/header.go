// Package header carries header fields between NATS and a group, without letting either side
// forge those that the bridge or the NATS server acts on.
package header

import (
	"encoding/base64"
	"fmt"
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
	// Via has the prefix of each group that a message or a call has passed through. It is the
	// only one of these fields that is copied across the bridge.
	Via = "Rmp-Via"
	// Encoded wraps a field that NATS would change, refuse or mistake for a status.
	Encoded  = "Rmp-Base64"
	Imported = "Rmp-Imported"
	Source   = "Rmp-Source"
	Stream   = "Rmp-Stream"

	Mode     = "Rmp-Mode"
	Member   = "Rmp-Member"
	Timeout  = "Rmp-Timeout"
	Key      = "Rmp-Key"
	Revision = "Rmp-Revision"
	TTL      = "Rmp-TTL"
	After    = "Rmp-After"
)

var ownFields = []string{Origin, Gap, Via, Encoded, Imported, Source, Stream, Mode, Member, Timeout, Key, Revision, TTL, After}

// canonical spells one of the bridge's own fields as its constant does, and leaves other names alone.
// NATS compares names exactly, but HTTP gateways and some clients change their case.
func canonical(name string) (spelled string, own bool) {
	if hasPrefixFold(name, "rmp-") {
		for _, field := range ownFields {
			if strings.EqualFold(name, field) {
				return field, true
			}
		}
	}
	return name, false
}

// OfRequest returns a request's fields, with the bridge's own spelled as their constants are. It
// refuses what the bridge would otherwise ignore: an unknown Rmp- field, or two values for one option.
func OfRequest(src nats.Header) (nats.Header, error) {
	h := make(nats.Header, len(src))
	for given, values := range src {
		name, own := canonical(given)
		if !own && hasPrefixFold(name, "rmp-") {
			return nil, fmt.Errorf("%w: the bridge knows no header %q", messaging.ErrInvalid, given)
		}
		h[name] = append(h[name], values...)
	}
	for _, option := range []string{Mode, Member, Timeout, Key, Revision, TTL, After} {
		if slices.ContainsFunc(h[option], func(value string) bool { return value != h.Get(option) }) {
			return nil, fmt.Errorf("%w: the header %s has two different values", messaging.ErrInvalid, option)
		}
	}
	return h, nil
}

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
// If the message comes from another group, that group's prefix is added as a Via.
func FromNATS(h messaging.Header, src nats.Header) messaging.Header {
	if len(src) == 0 {
		return h
	}
	for _, name := range slices.Sorted(maps.Keys(src)) {
		for _, value := range src[name] {
			name, _ := canonical(name)
			switch name {
			case Encoded:
				name, value = unwrap(value)
			case Origin:
				name, value = Via, OriginPrefix(value)
			}
			if !reserved(name) {
				h = h.With(name, value)
			}
		}
	}
	return h
}

// unwrap decodes an Encoded field. If that fails it returns a reserved name, so the field is left out.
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
	for name, values := range h {
		switch name, _ := canonical(name); {
		case name == Via && slices.Contains(values, prefix):
			return true
		case name == Origin && slices.ContainsFunc(values, func(origin string) bool { return OriginPrefix(origin) == prefix }):
			return true
		}
	}
	return false
}

// FormatOrigin puts the sender last, since only a member's name can have spaces.
func FormatOrigin(position uint64, prefix, sender string) string {
	return string(AppendOrigin(make([]byte, 0, 64), position, prefix, sender))
}

// AppendOrigin is FormatOrigin into a buffer.
func AppendOrigin(b []byte, position uint64, prefix, sender string) []byte {
	b = append(strconv.AppendUint(b, position, 10), ' ')
	return append(append(append(b, prefix...), ' '), sender...)
}

// OriginPrefix is the prefix of the group in an Origin field.
func OriginPrefix(origin string) string {
	_, rest, _ := strings.Cut(origin, " ")
	prefix, _, _ := strings.Cut(rest, " ")
	return prefix
}

// GetFold is Get for a name in any case.
func GetFold(h nats.Header, name string) string {
	for given := range h {
		if strings.EqualFold(given, name) {
			return h.Get(given)
		}
	}
	return ""
}
