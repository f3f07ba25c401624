package pseudonym

import "fmt"

// Seal appends payload and its trailer to dst. The tick must be in the keys'
// period, and the nonce fresh and random. The PSID is authenticated, but is not
// in the result: it travels in the WSMP header.
func (k *Keys) Seal(dst []byte, psid uint32, payload []byte, tick Tick, nonce Nonce) ([]byte, Eno, error) {
	p := &k.params
	size := len(payload) + k.layout.overhead
	if size > MaxSealed {
		return dst, Eno{}, fmt.Errorf("the payload is %d bytes, and the limit is %d", len(payload), MaxSealed-k.layout.overhead)
	}
	step := k.stepKeys(p.StepOf(tick))
	if step == nil || tick < 0 || p.possibleTicks(tick).Last > maxTick {
		return dst, Eno{}, fmt.Errorf("tick %d is outside period %d, which these keys are for", tick, k.Period())
	}

	start := len(dst)
	dst = append(appendUint(append(dst, payload...), uint64(tick), tickSize), nonce[:]...)
	dst = append(dst, make([]byte, k.layout.overhead-headerSize-2)...)
	dst = p.appendSuffix(dst)
	data := dst[start:]
	var s Sealed
	k.layout.split(&s, data)

	t := newTranscript(size)
	body := t.start(step, psid)
	hashed := copy(body, data[:len(payload)+headerSize])
	eno := t.eno(len(payload))

	if k.share != nil {
		k.residue(s.Residue, &eno)
	}
	mark := eno.mark(&k.markKey)
	copy(s.Mark, mark[:])
	if p.Profile.hasTags() {
		masked := eno.mask(step, k.cred.handle)
		copy(s.Handle, masked[:])
		d := s.digest(&eno)
		p.tags().write(s.Tags, k.cred.senderKeys, &d)
	}
	copy(body[hashed:], data[hashed:])
	vno := t.vno(step, size)
	copy(s.Vno, vno[:])
	putTick(data, len(payload), k.tickMask.hide(tick, &nonce))
	return dst, eno, nil
}

func (k *Keys) residue(dst []byte, eno *Eno) {
	var buf [maxResidueSize]byte
	y := buf[:len(dst)]
	eno.expandInto(y)
	k.share.Eval(dst, y)
}
