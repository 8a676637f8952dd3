package wire

// An envelope is an option put in front of the others once a packet is encoded, and
// taken off before it is decoded: a checksum, authentication or security option.

// AppendEnvelope appends packet's fixed header and the first word of an envelope with
// size bytes of contents, a whole number of words. The caller appends the contents, then
// packet[HeaderSize:].
func AppendEnvelope(dst, packet []byte, t OptionType, bits byte, size int) []byte {
	dst = append(dst, packet[0]|flagOptions)
	dst = append(dst, packet[1:HeaderSize]...)
	dst = append(dst, optionByte(t)|packet[0]&flagOptions, bits)
	return be.AppendUint16(dst, uint16(1+size/wordSize))
}

// Envelope returns the type, option-specific bits and contents of b's first option.
// The type is OptionNull unless b is a version 3 packet with a whole option.
func Envelope(b []byte) (t OptionType, bits byte, contents []byte) {
	if len(b) < HeaderSize || b[0]&^flagForward != flagOptions|version {
		return OptionNull, 0, nil
	}
	option, err := optionAt(b, HeaderSize)
	if err != nil {
		return OptionNull, 0, nil
	}
	return OptionType(option[0] & optionTypeMask), option[1], option[wordSize:]
}

// EnvelopeEnd returns the offset that follows an envelope with size bytes of contents.
func EnvelopeEnd(size int) int { return HeaderSize + wordSize + size }

// StripEnvelope removes an envelope with size bytes of contents by moving the fixed
// header up over it, and returns the packet, a suffix of b.
func StripEnvelope(b []byte, size int) []byte {
	header := [HeaderSize]byte(b)
	header[0] = header[0]&^flagOptions | b[HeaderSize]&flagOptions
	b = b[wordSize+size:]
	copy(b, header[:])
	return b
}
