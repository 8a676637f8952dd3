package wire

// ListOp says why a New List was made.
type ListOp uint8

const (
	ListAdded ListOp = iota + 1
	ListRemoved
	ListLockGranted
	ListLockReleased
	ListLockDenied
	ListLockNotHeld
	ListReformed
	ListReformedWithViolations
	ListReformFailed
	ListRingIDChanged
	ListRingIDDenied
	ListTTLChanged
	ListTTLDenied
	ListAddRejected
	ListMinSizeChanged
	ListAddedByProxy
	ListRemovedByProxy
)

// NewList changes the token list and passes the token.
type NewList struct {
	Current, Next ProcessID
	Timestamp     uint32
	Seq           uint32 // of the request that it answers
	Source        ProcessID
	Lock          uint8
	Op            ListOp
	List          List

	// The record option.
	Epoch     Epoch
	Requester uint64 // boot of the member whose sequence number Seq is used up; or 0

	// The checkpoint option: the packet is no record, but the state of the log at Position.
	IsCheckpoint bool
	Position     uint64
	Asked        uint64 // the After of the NACK that it answers
	Diverged     bool   // the requester's log is no prefix of the sender's
}

const checkpointDiverged = 0x01

func (n *NewList) encode(w *writer) {
	l := &n.List
	l.encodeOption(w)
	w.beginOption(optRecord, 0)
	w.epoch(n.Epoch)
	w.u64(n.Requester)
	w.endOption()
	if n.IsCheckpoint {
		w.beginOption(optCheckpoint, bit(n.Diverged, checkpointDiverged))
		w.u64(n.Position)
		w.u64(n.Asked)
		w.endOption()
	}

	w.process(n.Current)
	w.portFirst(n.Next)
	w.u32(n.Timestamp)
	w.u16(l.Version)
	w.ring(l.ID)
	w.u32(n.Seq)
	w.process(n.Source)
	w.u8(n.Lock)
	w.u8(l.TTL)
	w.process(l.Multicast)
	w.zeros(2)
	l.encodeCounts(w)
	w.u8(uint8(n.Op))
	l.encodeEntries(w)
}

func (n *NewList) decode(r *reader, o *options) {
	record, _ := o.open(optRecord)
	n.Epoch = record.epoch()
	n.Requester = record.u64()
	r.absorb(&record)

	checkpoint, bits := o.open(optCheckpoint)
	n.IsCheckpoint = o.has(optCheckpoint)
	n.Diverged = bits&checkpointDiverged != 0
	n.Position, n.Asked = 0, 0
	if n.IsCheckpoint {
		n.Position = checkpoint.u64()
		n.Asked = checkpoint.u64()
		r.absorb(&checkpoint)
	}

	l := &n.List
	n.Current = r.process()
	n.Next = r.portFirst()
	n.Timestamp = r.u32()
	l.Version = r.u16()
	l.ID = r.ring()
	n.Seq = r.u32()
	n.Source = r.process()
	n.Lock = r.u8()
	l.TTL = r.u8()
	l.Multicast = r.process()
	r.skip(2)
	counts := decodeListCounts(r)
	n.Op = ListOp(r.u8())
	l.decode(r, o, counts)

	r.require(n.Op <= ListRemovedByProxy && (n.Op != 0 || n.IsCheckpoint), errOp)
	r.require(l.Cause != 0 || n.IsCheckpoint, errCause)
}
