package order

import (
	"strings"
	"testing"
)

// digest reads "a0 b0" as sender a's first message and then sender b's.
func digest(messages string) Digest {
	var l Log
	for m := range strings.FieldsSeq(messages) {
		l.Add(m[0]-'a', uint64(m[1]-'0'))
	}
	return l.Digest
}

func TestCheckFailsFromTheGuaranteeThatIsBroken(t *testing.T) {
	const sound = "a0 b0 a1 b1 a2 a3"
	for _, c := range []struct {
		name, got string
		breaks    Guarantee
	}{
		{"the same", sound, Total + 1},
		{"senders interleaved otherwise", "b0 a0 a1 b1 a2 a3", Total},
		{"one sender reordered", "a1 b0 a0 b1 a2 a3", PerSender},
		{"the last lost", "a0 b0 a1 b1 a2", Complete},
		{"one doubled", sound + " a3", Complete},
		{"one lost and one doubled", "a0 b0 a1 b1 a2 a2", Complete},
		{"two lost and two doubled, with the same sum", "a1 b0 a1 b1 a2 a2", Complete},
		{"nothing", "", Lossy},
	} {
		for g := Lossy; g <= Total; g++ {
			err := Check(g, []uint64{4, 2}, []Digest{digest(sound), digest(c.got)})
			if (err != nil) != (g >= c.breaks) {
				t.Errorf("%s, at guarantee %d: %v", c.name, g, err)
			}
		}
	}
}

func TestCheckFailsWhenAllReceiversMissTheSameMessage(t *testing.T) {
	short := digest("a0 a1")
	if Check(Total, []uint64{3}, []Digest{short, short}) == nil {
		t.Error("two of three messages passed")
	}
}
