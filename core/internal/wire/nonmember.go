package wire

// NonMemberData comes from outside the ring.
type NonMemberData struct {
	Seq            uint32
	Source         ProcessID
	Handler        uint8
	QoS            QoS
	NoACK          bool
	MultipleCopies bool
	Multicast      ProcessID
	Name           string
	Bytes          []byte
}

// The delivery option carries two flags that version 3 dropped from the body.
const (
	deliveryNoACK          = 0x01
	deliveryMultipleCopies = 0x02
)

func (d *NonMemberData) encode(w *writer) {
	if bits := bit(d.NoACK, deliveryNoACK) | bit(d.MultipleCopies, deliveryMultipleCopies); bits != 0 {
		w.beginOption(optDelivery, bits)
		w.endOption()
	}

	w.u32(d.Seq)
	w.process(d.Source)
	w.count16(len(d.Bytes))
	w.u8(packService(d.Handler, d.QoS))
	w.count8(len(d.Name))
	w.portFirst(d.Multicast)
	w.ringName(d.Name)
	w.bytes(d.Bytes)
}

func (d *NonMemberData) decode(r *reader, o *options) {
	_, bits := o.open(optDelivery)
	d.NoACK = bits&deliveryNoACK != 0
	d.MultipleCopies = bits&deliveryMultipleCopies != 0

	d.Seq = r.u32()
	d.Source = r.process()
	length := int(r.u16())
	var valid bool
	d.Handler, d.QoS, valid = unpackService(r.u8())
	r.require(valid, errService)
	nameLength := r.u8()
	d.Multicast = r.portFirst()
	r.ringName(&d.Name, nameLength)
	d.Bytes = r.bytes(length)
}

// NonMemberACK answers Non-Member Data. Its packet IDs have no Boot.
type NonMemberACK struct {
	Handler ProcessID
	Packets []PacketID
	Reply   []byte
}

func (a *NonMemberACK) encode(w *writer) {
	w.process(a.Handler)
	w.zeros(1)
	w.count8(len(a.Packets))
	w.count16(len(a.Reply))
	for _, id := range a.Packets {
		w.u32(id.Seq)
		w.process(id.Source)
	}
	w.bytes(a.Reply)
}

func (a *NonMemberACK) decode(r *reader) {
	a.Handler = r.process()
	r.skip(1)
	a.Packets = resize(a.Packets, int(r.u8()))
	length := int(r.u16())
	for i := range a.Packets {
		a.Packets[i] = PacketID{Seq: r.u32(), Source: r.process()}
	}
	a.Reply = r.bytes(length)
}
