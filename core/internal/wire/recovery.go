package wire

// Recovery is the body of the four recovery packets. The epoch, log epoch and end of
// the sender's log travel in its Status.
type Recovery struct {
	Version      uint16
	NewRing      RingID
	Site         ProcessID // the sender
	Name         string
	MaxTimestamp uint32 // Start and Vote

	// Vote only.
	SyncTimestamp uint32
	Seq           uint32
	MinSize       uint8    // the largest in the voter's list
	Voters        []uint64 // option: the voters at the end of its log
}

func (c *Recovery) encode(w *writer, t Type) {
	var minSize uint8 // reserved, except in a Vote
	if t == TypeRecoveryVote {
		minSize = c.MinSize
		w.beginOption(optVoters, 0)
		w.ids(c.Voters)
		w.endOption()
	}

	w.u16(c.Version)
	w.ring(c.NewRing)
	w.process(c.Site)
	w.count8(len(c.Name))
	w.u8(minSize)
	switch t {
	case TypeRecoveryStart:
		w.u32(c.MaxTimestamp)
	case TypeRecoveryVote:
		w.u32(c.MaxTimestamp)
		w.u32(c.SyncTimestamp)
		w.u32(c.Seq)
	}
	w.ringName(c.Name)
}

func (c *Recovery) decode(r *reader, o *options, t Type) {
	*c = Recovery{Name: c.Name, Voters: c.Voters[:0]}
	c.Version = r.u16()
	c.NewRing = r.ring()
	c.Site = r.process()
	nameLength, minSize := r.u8(), r.u8()
	switch t {
	case TypeRecoveryStart:
		c.MaxTimestamp = r.u32()
	case TypeRecoveryVote:
		c.MinSize = minSize
		c.MaxTimestamp = r.u32()
		c.SyncTimestamp = r.u32()
		c.Seq = r.u32()
		voters, _ := o.open(optVoters)
		c.Voters = voters.ids(c.Voters, MaxVoters)
		r.absorb(&voters)
	}
	r.ringName(&c.Name, nameLength)
}
