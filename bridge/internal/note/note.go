// Package note is the format of what bridges tell each other through the group's log, and of
// their checkpoints in JetStream.
package note

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
)

const version = 1

// Note comes from the active bridge, under its fence. Without a fence it is from a bridge
// that asks for one with Stored and Marks.
type Note struct {
	Version int `json:"v"`
	// Barrier lets the sender recognise this note when it is delivered.
	Barrier uint64 `json:"barrier,omitempty"`
	// Stored is the position through which nothing need be kept for JetStream.
	Stored uint64 `json:"stored,omitempty"`
	// Gap says that messages were lost, and that the next one in the stream must say so.
	Gap bool `json:"gap,omitempty"`
	// Marks has, for each feed, the last message that is known to be in the group.
	Marks map[string]Mark `json:"marks,omitempty"`
}

// Mark identifies a message in a stream. The time tells it from one with the same sequence in
// a stream that was deleted and made again.
type Mark struct {
	Sequence uint64 `json:"seq"`
	Time     int64  `json:"time"`
}

func (n Note) Encode() []byte {
	n.Version = version
	data, _ := json.Marshal(n) // which cannot fail for these types
	return data
}

func Decode(data []byte) (n Note, err error) {
	if err := json.Unmarshal(data, &n); err != nil {
		return Note{}, err
	}
	if n.Version != version {
		return Note{}, fmt.Errorf("a bridge's note has version %d, not %d", n.Version, version)
	}
	return n, nil
}

// Source is the header value that says where a message came from.
func Source(feed string, m Mark) string {
	return strconv.FormatUint(m.Sequence, 10) + " " + strconv.FormatInt(m.Time, 10) + " " + feed
}

func ParseSource(s string) (feed string, m Mark, ok bool) {
	sequence, s, _ := strings.Cut(s, " ")
	time, feed, found := strings.Cut(s, " ")
	if !found {
		return "", m, false
	}
	var badSequence, badTime error
	m.Sequence, badSequence = strconv.ParseUint(sequence, 10, 64)
	m.Time, badTime = strconv.ParseInt(time, 10, 64)
	return feed, m, badSequence == nil && badTime == nil
}
