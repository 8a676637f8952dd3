package envelope

import (
	"bytes"
	"encoding/hex"
	"flag"
	"os"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
)

var update = flag.Bool("update", false, "rewrite the golden file")

func samples() (all []*Envelope) {
	about, member := &Envelope{Session: 1, Opened: 2, Generation: 3, Slot: 4, Seq: 5}, &Member{Id: 6, Name: "a"}
	result := &Result{From: member, Code: 7, Message: []byte("no"), Refused: true}
	for _, kind := range []isEnvelope_Kind{
		&Envelope_Call{&Call{
			Method: []byte("m"), Mode: Mode_MODE_HOLDER, Member: []byte("a"), Lock: 1, Targets: []uint64{6}, Timeout: 8,
			Once: true, Retry: true, Header: [][]byte{[]byte("k"), []byte("v")},
		}},
		&Envelope_Result{result},
		&Envelope_Routed{&Routed{Members: []*Member{member}}},
		&Envelope_Release{&Release{Cancel: true, SentOnce: true}},
		&Envelope_Attach{&Attach{}},
		&Envelope_Welcome{&Welcome{Refusal: result}},
		&Envelope_End{&End{}},
		&Envelope_Announce{&Announce{Methods: map[string]uint64{"m": 9}, Hello: true, Peers: []uint64{6}}},
		&Envelope_Barrier{&Barrier{Number: 10}},
		&Envelope_Lost{&Lost{Contact: 6}},
		&Envelope_Renew{&Renew{Sessions: []uint64{1, 2}}},
		&Envelope_Expire{&Expire{Before: 11}},
		&Envelope_Contacts{&Contacts{Addresses: []string{"10.0.0.1:7400"}}},
	} {
		all = append(all, about.With(kind))
	}
	return all
}

func TestVersion1StillReads(t *testing.T) {
	const golden = "testdata/v1.golden"
	if *update {
		var text strings.Builder
		for _, e := range samples() {
			text.WriteString(hex.EncodeToString(append(e.Head(), "body"...)) + "\n")
		}
		if err := os.WriteFile(golden, []byte(text.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	text, err := os.ReadFile(golden)
	lines := strings.Fields(string(text))
	if err != nil || len(lines) != len(samples()) {
		t.Fatalf("%d golden frames for %d samples: %v", len(lines), len(samples()), err)
	}
	for i, want := range samples() {
		frame, _ := hex.DecodeString(lines[i])
		if got, body, err := Parse(frame); err != nil || !proto.Equal(got, want) || string(body) != "body" {
			t.Errorf("got %v, %q, %v; want %v", got, body, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, e := range samples() {
		f.Add(e.Head())
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		e, body, err := Parse(frame)
		if err != nil {
			return
		}
		again, sameBody, err := Parse(append(e.Head(), body...))
		if err != nil || !proto.Equal(e, again) || !bytes.Equal(body, sameBody) {
			t.Errorf("%v came back as %v, %v", e, again, err)
		}
	})
}
