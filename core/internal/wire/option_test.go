package wire

import (
	"bytes"
	"errors"
	"slices"
	"testing"
)

// optionOffsets returns where each option of b starts, and then where its body does.
func optionOffsets(b []byte) []int {
	offsets := []int{HeaderSize}
	for link, at := 0, HeaderSize; b[link]&flagOptions != 0; {
		link, at = at, at+wordSize*int(be.Uint16(b[at+2:]))
		offsets = append(offsets, at)
	}
	return offsets
}

// withOption returns a copy of b in which option comes after n others.
func withOption(b []byte, n int, option ...byte) []byte {
	offsets := append([]int{0}, optionOffsets(b)...)
	link, at := offsets[n], offsets[n+1]
	b = slices.Concat(b[:at], option, b[at:])
	b[at] = b[at]&^flagOptions | b[link]&flagOptions
	b[link] |= flagOptions
	return b
}

func TestUnknownOptionsAreSkippedOrDiscard(t *testing.T) {
	for typ := range allTypes {
		b, takes := encoded(typ), optionsOf[typ].required|optionsOf[typ].optional
		for n := range optionOffsets(b) {
			wantDecode(t, withOption(b, n, byte(OptionNull), 0xff, 0, 1), sample(typ))
			for option := OptionSecurity + 1; option <= optionTypeMask; option++ {
				if takes.has(option) {
					continue
				}
				wantDecode(t, withOption(b, n, byte(option), 0xff, 0, 2, 1, 2, 3, 4), sample(typ))
				wantError(t, withOption(b, n, optionDiscard|byte(option), 0, 0, 1), ErrUnsupported)
			}
			wantError(t, withOption(b, n, byte(OptionAuthentication), 0, 0, 1), ErrUnsupported)
			wantError(t, withOption(b, n, byte(OptionSecurity), 0, 0, 1), ErrUnsupported)
			wantError(t, withOption(b, n, 60, 0, 0, 0), errOptionLength)
			wantError(t, withOption(b, n, 60, 0, 0xff, 0xff), errTruncated)
		}
	}
}

func TestOurOptionsMayGrowButNotShrinkOrRepeat(t *testing.T) {
	for typ := range allTypes {
		b := encoded(typ)
		offsets := optionOffsets(b)
		for n, end := range offsets[1:] {
			start := offsets[n]
			resized := func(contents []byte) []byte {
				c := slices.Concat(b[:start+wordSize], contents, b[end:])
				be.PutUint16(c[start+2:], uint16(1+len(contents)/wordSize))
				return c
			}
			contents := b[start+wordSize : end : end]
			wantDecode(t, resized(append(contents, 1, 2, 3, 4)), sample(typ))
			for size := 0; size < len(contents); size += wordSize {
				wantError(t, resized(contents[:size]), ErrMalformed)
			}
			wantError(t, withOption(b, n, b[start:end]...), errOptionRepeated)

			if optionsOf[typ].required.has(OptionType(b[start] & optionTypeMask)) {
				nulled := slices.Clone(b)
				nulled[start] &= flagOptions
				wantError(t, nulled, errOptionMissing)
			}
		}
	}
}

func TestChecksumGolden(t *testing.T) {
	for _, typ := range []Type{TypeConfirm, TypeData} {
		want := golden(t, "Checksummed "+typ.String())
		if got := AppendChecksummed([]byte{9}, encoded(typ))[1:]; !bytes.Equal(got, want) {
			t.Errorf("%v:\n got %x\nwant %x", typ, got, want)
		}
	}
}

func TestChecksumCatchesEveryFlippedBit(t *testing.T) {
	for typ := range allTypes {
		b := AppendChecksummed(nil, encoded(typ))
		wantDecode(t, b, sample(typ))
		for i := range 8 * len(b) {
			flipped := slices.Clone(b)
			flipped[i/8] ^= 1 << (i % 8)
			if i/8 == len(b)-1 {
				wantError(t, flipped, ErrChecksum)
			}
			if _, err := StripChecksum(flipped); !errors.Is(err, ErrChecksum) {
				t.Fatalf("%v with bit %d flipped: %v", typ, i, err)
			}
		}
		if got, err := StripChecksum(b); err != nil || !bytes.Equal(got, encoded(typ)) {
			t.Errorf("%v stripped to %x, %v", typ, got, err)
		}
	}
}

// FuzzEnvelope checks that an envelope comes off as it went on, whatever it wraps.
func FuzzEnvelope(f *testing.F) {
	for typ := range allTypes {
		f.Add(AppendChecksummed(nil, encoded(typ)))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if packet, err := StripChecksum(slices.Clone(b)); err == nil && len(packet) > len(b)-ChecksumOverhead {
			t.Fatalf("stripped %d bytes to %d", len(b), len(packet))
		}
		if len(b) < HeaderSize || b[0]&versionMask != version {
			return
		}
		wrapped := slices.Concat(AppendEnvelope(nil, b, OptionSecurity, 7, 8), []byte("contents"), b[HeaderSize:])
		if option, bits, contents := Envelope(wrapped); option != OptionSecurity || bits != 7 || string(contents) != "contents" {
			t.Fatalf("Envelope = %v, %v, %q", option, bits, contents)
		}
		if got := StripEnvelope(wrapped, 8); !bytes.Equal(got, b) {
			t.Fatalf("stripped to %x", got)
		}
	})
}
