package blocks

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"
)

func frame(t testing.TB, data []byte) []byte {
	var out bytes.Buffer
	if err := Write(&out, func(w io.Writer) error { _, err := w.Write(data); return err }); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func unframe(framed []byte) (data []byte, err error) {
	err = Read(bytes.NewReader(framed), func(r io.Reader) error {
		data, _ = io.ReadAll(r) // Read must report the fault all the same
		return nil
	})
	return data, err
}

func TestDamageIsCaughtBeforeItIsRead(t *testing.T) {
	data := bytes.Repeat([]byte("0123456"), maxBlock/3)
	good, second := frame(t, data), headerSize+maxBlock
	if got, err := unframe(good); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("got %d of %d bytes, and %v", len(got), len(data), err)
	}
	flipped := slices.Clone(good)
	flipped[second+100] ^= 1
	for name, bad := range map[string][]byte{
		"flipped": flipped, "cut between blocks": good[:second], "no end": good[:len(good)-headerSize],
		"block left out": slices.Concat(good[:second], good[2*second:]), "empty": nil,
	} {
		if got, err := unframe(bad); !errors.Is(err, ErrDamaged) || !bytes.HasPrefix(data, got) {
			t.Errorf("%s: got %d bytes, and %v", name, len(got), err)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(frame(f, []byte("state")))
	f.Fuzz(func(t *testing.T, b []byte) {
		if _, err := unframe(b); err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
		if got, err := unframe(frame(t, b)); err != nil || !bytes.Equal(got, b) {
			t.Fatalf("%x came back as %x, %v", b, got, err)
		}
	})
}
