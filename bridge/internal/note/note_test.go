package note

import (
	"bytes"
	"os"
	"reflect"
	"testing"
)

var sample = Note{Version: version, Barrier: 3, Stored: 8192, Gap: true, Marks: map[string]Mark{"rmp.shop.pub.>": {Sequence: 41, Time: 1_700_000_000_000_000_001}}}

func TestGolden(t *testing.T) {
	golden, err := os.ReadFile("testdata/v1.golden")
	if err != nil {
		t.Fatal(err)
	}
	if got := sample.Encode(); !bytes.Equal(got, bytes.TrimSpace(golden)) {
		t.Errorf("encoded as %s", got)
	}
	if got, err := Decode(golden); err != nil || !reflect.DeepEqual(got, sample) {
		t.Errorf("decoded as %+v, %v", got, err)
	}
	if _, err := Decode([]byte(`{"v":2}`)); err == nil {
		t.Error("a later version was accepted")
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(sample.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if n, err := Decode(data); err == nil {
			if again, err := Decode(n.Encode()); err != nil || !bytes.Equal(again.Encode(), n.Encode()) {
				t.Errorf("%+v came back as %+v, %v", n, again, err)
			}
		}
	})
}

func FuzzParseSource(f *testing.F) {
	f.Add("41 17 a.>")
	f.Add("41")
	f.Fuzz(func(t *testing.T, text string) {
		if feed, mark, ok := ParseSource(text); ok {
			if feed2, mark2, ok := ParseSource(Source(feed, mark)); !ok || feed2 != feed || mark2 != mark {
				t.Errorf("%q came back as %q %v", text, feed2, mark2)
			}
		}
	})
}
