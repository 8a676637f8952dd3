package seal

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

// The golden files come from another implementation of HKDF and GCM.
func TestGolden(t *testing.T) {
	for _, mode := range keyedModes {
		want, err := os.ReadFile("testdata/" + modeNames[mode] + ".hex")
		if err != nil {
			t.Fatal(err)
		}
		from, to := pair(t, mode)
		out := from.outbound.Load()
		copy(out.id.salt[:], "twelve bytes")
		if out.aead, err = (*from.keys.Load())[0].derive(out.id.salt); err != nil {
			t.Fatal(err)
		}
		out.sealed[multicastStream].Store(258)

		datagram := sealed(from)
		if got := fmt.Sprintf("%x", datagram); got != strings.TrimSpace(string(want)) {
			t.Errorf("%s:\n got %s\nwant %s", modeNames[mode], got, want)
		}
		wantOpen(t, to, datagram, nil)
	}
}
