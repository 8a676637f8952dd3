package engine

// Each pair of members uses multicast while it works between them, and unicast otherwise.

func (e *Engine) canMulticast(p *peer) bool {
	return p.index >= 0 && e.log.tip.list.Members[p.index].Multicast
}

func (e *Engine) needsUnicast(p *peer) bool {
	return p != e.self && (!e.cfg.Profile.Multicast || !e.canMulticast(p) || !e.inRing() || e.within(p.askedForUnicast, e.cfg.FailTimeout))
}

func (e *Engine) unicastPeers() int {
	n := 0
	for _, p := range e.peers.ring {
		if e.needsUnicast(p) {
			n++
		}
	}
	return n
}

// missesMulticast reports that p's multicasts should arrive here and do not.
func (e *Engine) missesMulticast(p *peer) bool {
	return e.cfg.Profile.Multicast && e.canMulticast(p) && !e.within(p.heardMulticast, e.cfg.doubt())
}

// watchMulticast tells the operator when the ring falls back to unicast, and when it recovers.
func (e *Engine) watchMulticast() {
	bypassed, working := "", true
	for i, p := range e.peers.ring {
		if p == e.self || !e.missesMulticast(p) {
			continue
		}
		working = false
		if e.within(p.heard, e.cfg.doubt()) && !e.within(max(p.heardMulticast, p.addedAt), 2*e.cfg.FailTimeout) {
			bypassed = e.log.tip.list.Members[i].Name
		}
	}
	switch l := &e.liveness; {
	case bypassed != "" && !l.bypassing:
		l.bypassing = true
		e.warn("multicast does not arrive; going on by unicast", "from", bypassed, "address", e.cfg.Multicast.String())
	case working && l.bypassing:
		l.bypassing = false
		e.inform("multicast works again")
	}
}

// broadcastData sends a new packet. A member without multicast has one that has it
// forward the packet, where that saves a copy.
func (e *Engine) broadcastData(p *packet) {
	forwarder := e.forwarder()
	if forwarder == nil {
		if len(e.peers.ring) > 1 || e.cfg.Profile.Multicast {
			e.broadcast(e.encodeWhole(p))
		}
		return
	}
	e.unicast(forwarder.addr, e.encodeSegments(p, allSegments, true))
	whole := e.encodeWhole(p)
	for _, member := range e.peers.ring {
		if !e.canMulticast(member) {
			e.unicast(member.addr, whole)
		}
	}
}

func (e *Engine) forwarder() (first *peer) {
	if e.cfg.Profile.Multicast {
		return nil
	}
	for turn := range e.peers.ring {
		if p := e.peers.ring[(e.self.index+turn)%len(e.peers.ring)]; e.canMulticast(p) {
			if first != nil {
				return first
			}
			first = p
		}
	}
	return nil
}

// relay passes on a packet that came with the forwarding flag.
func (e *Engine) relay(p *packet) {
	if !p.forward || !e.inRing() {
		return
	}
	whole := e.encodeWhole(p)
	e.multicast(whole)
	for _, member := range e.peers.ring {
		if e.canMulticast(member) && e.needsUnicast(member) {
			e.unicast(member.addr, whole)
		}
	}
}
