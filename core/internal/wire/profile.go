package wire

// Profile is how a process presents itself.
type Profile struct {
	Name      string
	Meta      string
	MinSize   uint8
	Multicast bool
}

// encodeText writes the part of a profile that no body has a field for.
func (p *Profile) encodeText(w *writer) {
	w.string8(p.Name)
	w.string16(p.Meta)
}

func (p *Profile) decodeText(r *reader) {
	r.string8(&p.Name, MaxName)
	r.string16(&p.Meta, MaxMeta)
}
