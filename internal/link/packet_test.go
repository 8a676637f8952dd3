package link

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"testing"
	"time"

	"github.com/rmp/rmp/core"
)

func TestPacketLayout(t *testing.T) {
	p := packet{kind: kindData, flags: flagAckNow, conn: 1, nonce: 2, ack: 3, echo: 4, tx: 5, body: []byte("hi")}
	const want = "1302" + "0000000000000001" + "00000002" + "00000003" + "00000004" + "00000005" + "6869"
	if got := hex.EncodeToString(p.append(nil)); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func addSeeds(f *testing.F) {
	for _, p := range []packet{
		{kind: kindOpen, flags: flagFromDialer, body: []byte("test")},
		{kind: kindAccept},
		{kind: kindData, tx: 1, body: []byte{0, 0, 0, 1, 'x', 0, 0}},
		{kind: kindData, tx: 1, body: []byte{255, 255, 255, 255}},
		{kind: kindAck, ack: 1, echo: 9, body: []byte{0, 2, 0, 5, 0, 9, 255, 255}},
		{kind: kindPing},
		{kind: kindClose, body: []byte{0}},
	} {
		f.Add(uint32(0), p.append(nil))
	}
}

func FuzzParse(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, seq uint32, b []byte) {
		if p, ok := parse(&core.Datagram{Seq: seq, Bytes: b}); ok && !bytes.Equal(p.append(nil), b) {
			t.Errorf("%x came back as %x", b, p.append(nil))
		}
	})
}

// FuzzConnection slips packets into a busy connection, which must neither panic, hang nor leak.
func FuzzConnection(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, seq uint32, input []byte) {
		simulate(t, 1, func(t *testing.T, n *network) {
			a, b := n.connect()
			wantErr(t, "post", b.Post(make([]byte, 50*testSize)), nil)
			for i, forged := range bytes.Split(bytes.Clone(input), []byte("||")) {
				if len(forged) >= headerSize {
					forged[1] |= flagFromDialer
					binary.BigEndian.PutUint64(forged[2:], b.key.number)
					binary.BigEndian.PutUint32(forged[10:], b.nonce)
				}
				n.ports[address(2)].arrive(0, core.Datagram{Addr: address(1), Seq: seq ^ uint32(i), Bytes: forged})
			}
			wantErr(t, "post", a.Post([]byte("genuine")), a.Err())
			time.Sleep(time.Second)
		})
	})
}
