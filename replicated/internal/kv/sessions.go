package kv

import "github.com/tidwall/btree"

// sessions remembers the last batch of each of the latest senders.
//
// A session needs no opening and no clock. Each batch names an index that the store had reached before the batch
// was first sent. While no later batch has been forgotten, a batch that is not remembered was never applied.
type sessions struct {
	index     uint64 // of the last batch
	forgotten uint64 // the index of the last batch that was dropped to make room
	byIndex   *btree.Map[uint64, session]
	byID      map[uint64]uint64
}

type session struct {
	id, seq uint64
	reply   []byte
}

func newSessions() sessions {
	return sessions{byIndex: new(btree.Map[uint64, session]), byID: map[uint64]uint64{}}
}

func (t *sessions) remember(index uint64, latest session) {
	t.byIndex.Delete(t.byID[latest.id])
	t.byIndex.Set(index, latest)
	t.byID[latest.id] = index
	if len(t.byID) > MaxSessions {
		index, oldest, _ := t.byIndex.PopMin()
		delete(t.byID, oldest.id)
		t.forgotten = index
	}
}

func (s *State) applyBatch(h Header, commands []byte) []byte {
	if s.origin == 0 {
		s.origin = h.Session
	}
	t := &s.sessions
	last, known := t.byIndex.Get(t.byID[h.Session])
	switch {
	case h.Origin != s.origin || h.Origin == 0, h.Seq < last.seq, !known && h.Since < t.forgotten:
		return appendNumbers(nil, s.origin, t.index)
	case known && h.Seq == last.seq:
		return last.reply
	}
	t.index++
	reply := appendNumbers(make([]byte, 0, 32+min(len(commands)/16, 8*MaxBatch)), s.origin, t.index)
	d := decoder{rest: commands}
	for n := 0; n < MaxBatch && len(d.rest) > 0; n++ {
		reply = appendResult(reply, s.run(d.command()))
	}
	t.remember(t.index, session{id: h.Session, seq: h.Seq, reply: reply})
	return reply
}
