package pseudonym

// A tickMask hides a tick's place within its period. In clear, arrival time less
// tick is the sender's clock error, which tells senders apart across periods.
type tickMask struct {
	key    sipKey
	length Tick // of a period; zero in version 1, which hides nothing
}

func (p Params) tickMask(g *groupSecret) tickMask {
	if p.Version() == 1 {
		return tickMask{}
	}
	d := derive("tick", g.t[:], g.alpha[:])
	return tickMask{key: sipKey(d[:16]), length: ticks(p.Period)}
}

// hide returns the tick field of a frame.
func (m *tickMask) hide(tick Tick, nonce *Nonce) Tick { return m.rotate(tick, nonce, 1) }

// reveal undoes hide.
func (m *tickMask) reveal(field Tick, nonce *Nonce) Tick { return m.rotate(field, nonce, -1) }

func (m *tickMask) rotate(tick Tick, nonce *Nonce, direction Tick) Tick {
	if m.length == 0 {
		return tick
	}
	place, pad := tick%m.length, Tick(m.key.Sum64(nonce[:])%uint64(m.length))
	return tick - place + (place+m.length+direction*pad)%m.length
}

// possibleTicks returns the ticks that a tick field can stand for.
func (p *Params) possibleTicks(field Tick) Span {
	if p.Version() == 1 {
		return Span{field, field}
	}
	n := p.PeriodOf(field)
	return Span{p.PeriodStart(n), p.PeriodStart(n+1) - 1}
}

// TickOf returns the tick at which a message was sealed, if it is this fleet's.
func (is *Issuer) TickOf(s Sealed) Tick {
	group := is.group(is.params.PeriodOf(s.Tick))
	mask := is.params.tickMask(&group)
	return mask.reveal(s.Tick, &s.Nonce)
}
