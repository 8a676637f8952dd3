package wire

// OptionType is an option's OTYPE.
type OptionType uint8

// The options that the specification defines.
const (
	OptionNull OptionType = iota
	OptionChecksum
	OptionAuthentication
	OptionSecurity
)

// Ours start half-way up the reserved range.
const (
	optStatus OptionType = iota + 32
	optSegment
	optOrder
	optRanges
	optList
	optRecord
	optCheckpoint
	optRequest
	optVoters
	optDelivery
	optProbe
	optCandidate
	optAnswer
	optEnd
)

// An option's first byte. Its O bit, flagOptions, sits where the fixed header's does.
const (
	optionDiscard  = 0x80
	optionTypeMask = 0x3f
)

// optionSet has bit t set for each option type t in it.
type optionSet uint64

func (s optionSet) has(t OptionType) bool { return s&(1<<t) != 0 }

// skippable options are advice. A receiver that ignored any other would misread the packet.
const skippable optionSet = 1<<OptionNull | 1<<OptionChecksum | 1<<optStatus | 1<<optProbe | 1<<optCandidate | 1<<optAnswer

// optionsOf says which of our options each packet type takes.
var optionsOf = [...]struct{ required, optional optionSet }{
	TypeData:          {1 << optSegment, 0},
	TypeACK:           {1 << optOrder, 1 << optStatus},
	TypeConfirm:       {0, 1 << optStatus},
	TypeNACK:          {1 << optRanges, 1 << optStatus},
	TypeNewList:       {1<<optList | 1<<optRecord, 1<<optStatus | 1<<optCheckpoint},
	TypeListChange:    {1 << optRequest, 1 << optStatus},
	TypeRecoveryStart: {0, 1 << optStatus},
	TypeRecoveryVote:  {1 << optVoters, 1 << optStatus},
	TypeRecoveryACK:   {0, 1 << optStatus},
	TypeRecoveryAbort: {0, 1 << optStatus},
	TypeNonMemberData: {0, 1<<optStatus | 1<<optDelivery},
	TypeNonMemberACK:  {0, 1 << optStatus},
	TypePing:          {0, 1<<optStatus | 1<<optProbe | 1<<optCandidate},
	TypePingResponse:  {1<<optList | 1<<optAnswer, 1 << optStatus},
}

// optionByte is the first byte of an option that is last in its packet.
func optionByte(t OptionType) byte { return bit(!skippable.has(t), optionDiscard) | byte(t) }

// beginOption starts an option, whose contents run until endOption.
func (w *writer) beginOption(t OptionType, bits byte) {
	w.b[w.link] |= flagOptions
	w.link = len(w.b)
	w.b = append(w.b, optionByte(t), bits, 0, 0)
}

func (w *writer) endOption() {
	w.zeros((w.link - len(w.b)) & (wordSize - 1))
	be.PutUint16(w.b[w.link+2:], uint16((len(w.b)-w.link)/wordSize))
}

// options holds those of our options that a packet carries, each with its first word.
type options struct {
	present optionSet
	raw     [optEnd - optStatus][]byte
}

// parse walks the options of packet b, and returns its body.
func (o *options) parse(b []byte, packet Type) (body []byte, err error) {
	takes := optionsOf[packet]
	at := HeaderSize
	for more := b[0]&flagOptions != 0; more; {
		option, err := optionAt(b, at)
		if err != nil {
			return nil, err
		}
		switch t := OptionType(option[0] & optionTypeMask); {
		case o.has(t):
			return nil, errOptionRepeated
		case (takes.required | takes.optional).has(t):
			o.present |= 1 << t
			o.raw[t-optStatus] = option
		case t == OptionChecksum:
			o.present |= 1 << t
			if err := verifyChecksum(b, at, len(option)); err != nil {
				return nil, err
			}
		case t == OptionNull:
		case t == OptionAuthentication, t == OptionSecurity, option[0]&optionDiscard != 0:
			// A packet that is still sealed is unreadable, whatever its A bit says.
			return nil, ErrUnsupported
		}
		more = option[0]&flagOptions != 0
		at += len(option)
	}
	if takes.required&^o.present != 0 {
		return nil, errOptionMissing
	}
	return b[at:], nil
}

// optionAt returns the whole option that starts at b[at].
func optionAt(b []byte, at int) ([]byte, error) {
	if len(b)-at < wordSize {
		return nil, errTruncated
	}
	size := int(be.Uint16(b[at+2:])) * wordSize
	if size == 0 {
		return nil, errOptionLength
	}
	if size > len(b)-at {
		return nil, errTruncated
	}
	return b[at : at+size], nil
}

func (o *options) has(t OptionType) bool { return o.present.has(t) }

// open returns an option's contents and its option-specific bits; nothing if it is absent.
// Decoders ignore what they leave unread, which is how later versions extend an option.
func (o *options) open(t OptionType) (contents reader, bits byte) {
	if !o.has(t) {
		return reader{}, 0
	}
	raw := o.raw[t-optStatus]
	return reader{b: raw[wordSize:]}, raw[1]
}
