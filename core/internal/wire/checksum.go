package wire

import "hash/crc32"

const (
	checksumSize = 4

	// ChecksumOverhead is what AppendChecksummed adds to a packet.
	ChecksumOverhead = wordSize + checksumSize
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// AppendChecksummed appends an encoded packet with a checksum option added.
// dst's spare capacity must not overlap packet.
func AppendChecksummed(dst, packet []byte) []byte {
	start := len(dst)
	dst = AppendEnvelope(dst, packet, OptionChecksum, 0, checksumSize)
	field := len(dst)
	dst = be.AppendUint32(dst, 0)
	dst = append(dst, packet[HeaderSize:]...)
	be.PutUint32(dst[field:], checksum(dst[start:], field-start))
	return dst
}

// StripChecksum undoes AppendChecksummed in place. It returns ErrChecksum if the
// checksum is wrong or is not b's first option.
func StripChecksum(b []byte) ([]byte, error) {
	t, _, contents := Envelope(b)
	if t != OptionChecksum || verifyChecksum(b, HeaderSize, wordSize+len(contents)) != nil {
		return nil, ErrChecksum
	}
	return StripEnvelope(b, len(contents)), nil
}

// verifyChecksum checks packet b against the option of size bytes at b[at].
func verifyChecksum(b []byte, at, size int) error {
	if size < ChecksumOverhead {
		return errOptionLength
	}
	if field := at + wordSize; be.Uint32(b[field:]) != checksum(b, field) {
		return ErrChecksum
	}
	return nil
}

// checksum covers all of b but the checksum itself, at b[field].
func checksum(b []byte, field int) uint32 {
	return crc32.Update(crc32.Checksum(b[:field], castagnoli), castagnoli, b[field+checksumSize:])
}
