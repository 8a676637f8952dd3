package wire

import "slices"

// Data is one datagram of a Data packet.
type Data struct {
	Handler uint8
	QoS     QoS
	Seq     uint32
	Source  ProcessID
	Bytes   []byte

	// The segment option. Bytes sits at Index*Stride in a payload of Total bytes.
	Boot   uint64
	Total  uint32
	Stride uint16
	Index  uint8
	More   bool // the next packet from this source continues the same message
}

const (
	segmentOptionSize = 20
	segmentMore       = 0x01
	dataBodySize      = 16

	// DataOverhead is the number of bytes before the payload in a Data datagram.
	DataOverhead = HeaderSize + segmentOptionSize + dataBodySize
)

// AppendData appends one Data datagram. Being the hot path, it writes at fixed offsets.
func AppendData(dst []byte, ring RingID, forward bool, d *Data) []byte {
	start := len(dst)
	dst = slices.Grow(dst, DataOverhead+len(d.Bytes))[:start+DataOverhead]
	b := (*[DataOverhead]byte)(dst[start:])

	b[0] = bit(forward, flagForward) | flagOptions | version
	b[1] = byte(TypeData)
	be.PutUint16(b[2:], ring.Origin.Port)
	copy(b[4:8], ring.Origin.IP[:])
	be.PutUint32(b[8:], ring.Counter)

	option := b[HeaderSize:]
	option[0] = optionByte(optSegment)
	option[1] = bit(d.More, segmentMore)
	be.PutUint16(option[2:], segmentOptionSize/wordSize)
	segment := option[wordSize:]
	be.PutUint64(segment, d.Boot)
	be.PutUint32(segment[8:], d.Total)
	be.PutUint16(segment[12:], d.Stride)
	segment[14], segment[15] = d.Index, 0

	body := option[segmentOptionSize:]
	be.PutUint32(body, d.Seq)
	copy(body[4:8], d.Source.IP[:])
	be.PutUint16(body[8:], d.Source.Port)
	be.PutUint16(body[10:], uint16(len(d.Bytes)))
	be.PutUint32(body[12:], uint32(packService(d.Handler, d.QoS))<<24)

	return append(dst, d.Bytes...)
}

// hasPlainDataLayout reports whether b is laid out as AppendData does it, so that its
// options need no walk.
func hasPlainDataLayout(b []byte) bool {
	return len(b) >= DataOverhead && Type(b[1]) == TypeData && b[0]&flagOptions != 0 &&
		b[HeaderSize] == optionByte(optSegment) && be.Uint16(b[HeaderSize+2:]) == segmentOptionSize/wordSize
}

// decode takes the segment option's bits and whole contents, and the body.
func (d *Data) decode(bits byte, segment, body []byte) error {
	if len(body) < dataBodySize {
		return errTruncated
	}
	d.More = bits&segmentMore != 0
	d.Boot = be.Uint64(segment)
	d.Total = be.Uint32(segment[8:])
	d.Stride = be.Uint16(segment[12:])
	d.Index = segment[14]

	d.Seq = be.Uint32(body)
	d.Source.IP, d.Source.Port = [4]byte(body[4:]), be.Uint16(body[8:])
	d.Bytes = body[dataBodySize:len(body):len(body)]
	var valid bool
	d.Handler, d.QoS, valid = unpackService(body[12])

	switch length := int(be.Uint16(body[10:])); {
	case length > len(d.Bytes):
		return errTruncated
	case length < len(d.Bytes):
		return errTrailing
	case !valid:
		return errService
	case !d.fits():
		return errSegment
	}
	return nil
}

// fits reports whether Bytes is exactly segment Index of a legal payload.
func (d *Data) fits() bool {
	if d.Total > MaxPayload || d.Stride == 0 {
		return false
	}
	total, stride := int(d.Total), int(d.Stride)
	offset := int(d.Index) * stride
	// An empty payload still has one segment.
	return total <= MaxSegments*stride && offset < max(total, 1) && len(d.Bytes) == min(stride, total-offset)
}
