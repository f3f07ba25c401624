package pseudonym

import "bytes"

// A Reason says why a message was dropped.
type Reason string

// The reasons, in the order of the checks.
const (
	Accepted     Reason = ""
	Unsealed     Reason = "unsealed"  // no trailer
	WrongProfile Reason = "profile"   // sealed for a fleet with another profile or an earlier version
	Malformed    Reason = "malformed" // a trailer that does not fit
	Stale        Reason = "stale"     // too old, too new, or from before a restart
	NoKeys       Reason = "no_keys"   // the receiver has no credential for its period
	BadVno       Reason = "vno"       // altered, or made without the fleet's keys
	Replay       Reason = "replay"    // already accepted
	Echo         Reason = "echo"      // sent by the receiver itself
	Blacklisted  Reason = "idnt"      // from a revoked vehicle
	BadTags      Reason = "tags"      // forged with the fleet's keys
	BadLegendre  Reason = "legendre"  // forged with the fleet's keys
	Overload     Reason = "overload"  // the replay cache is full for its tick
)

// A Keyring returns a receiver's keys for a period, or nil, and that period's
// blacklist index, which may be nil if it is empty.
type Keyring func(Period) (*Keys, *Index)

// A Message is a verified payload.
type Message struct {
	Payload []byte // points into the sealed message
	Tick    Tick
	Nonce   Nonce
	Eno     Eno
	Own     Ownership
	Handle  Handle
}

// A Handle is the same in all of one sender's frames in one period, and zero in a
// profile without tags. It links frames, so keep it from applications and logs.
type Handle [handleSize]byte

// Ownership says whether an accepted message, which the receiver did not send,
// bears the receiver's own pseudonym.
type Ownership uint8

// The kinds of ownership.
const (
	NotOwn    Ownership = iota
	OwnHandle           // with a false mark: a forgery that passed the receiver's tags
	OwnKeys             // its mark, which takes a copy of the receiver's credential
)

// A Verifier checks sealed messages, and accepts each at most once. It is safe
// for concurrent use.
type Verifier struct {
	params Params
	layout layout
	tags   tagScheme
	keys   Keyring
	seen   *replayCache
	near   neighbourCache
}

// NewVerifier returns a Verifier that has seen nothing.
func NewVerifier(p Params, keys Keyring) *Verifier {
	v := &Verifier{params: p, layout: p.layout(), tags: p.tags(), keys: keys, seen: newReplayCache(ticks(p.Freshness))}
	if p.Profile.hasTags() {
		v.near.keys = new([neighbourSets][neighbourWays]heldKeys)
	}
	return v
}

// Verify runs every check, from cheap to costly, on a message that arrived at
// tick now. When it drops a message whose vno holds, the Message has its Tick and
// Eno, and never a Payload.
func (v *Verifier) Verify(psid uint32, data []byte, now Tick) (Message, Reason) {
	p := &v.params
	var s Sealed
	reason := v.layout.split(&s, data)
	if reason != Accepted {
		return Message{}, reason
	}
	fresh := Span{now - ticks(p.Freshness), now + ticks(p.Freshness)}
	if !fresh.overlaps(p.possibleTicks(s.Tick)) {
		return Message{}, Stale
	}
	keys, step, revoked := v.reveal(&s)
	if step == nil {
		return Message{}, NoKeys
	}
	if !fresh.has(s.Tick) {
		return Message{}, Stale
	}

	t := newTranscript(len(data))
	if !t.check(step, psid, data, &s) {
		return Message{}, BadVno
	}
	m := Message{Tick: s.Tick, Nonce: s.Nonce, Eno: t.eno(len(s.Payload))}
	from := neighbour{keys: keys.serial} // its handle is zero without tags
	var held heldKeys
	if reason = v.seen.check(s.Tick, &m.Eno); reason != Accepted {
		return m, reason
	}
	if p.Profile.hasTags() {
		from.handle = m.Eno.mask(step, handle(s.Handle))
		if revoked.hasLink(from.handle.link()) {
			return m, Blacklisted
		}
		if !v.near.load(&from, &held) {
			from.handle.deriveKeys(held[:], keys.cred.tagKeys)
		}
		if d := s.digest(&m.Eno); !v.tags.check(s.Tags, keys.held, &held, &d) {
			return m, BadTags
		}
	} else if revoked.hasMark(s.Mark, &m.Eno) {
		return m, Blacklisted
	}
	if p.Profile.hasResidue() && !keys.checkLegendre(s.Residue, &m.Eno) {
		return m, BadLegendre
	}
	if reason = v.seen.add(s.Tick, &m.Eno, false); reason != Accepted {
		return m, reason
	}
	if p.Profile.hasTags() {
		v.near.keep(&from, &held)
	}
	m.Payload, m.Handle, m.Own = s.Payload, Handle(from.handle), keys.ownership(s.Mark, &m.Eno, &from.handle)
	return m, Accepted
}

// reveal puts the true tick in s, and returns the keys for it. The step's are nil
// if the receiver has none for that period.
func (v *Verifier) reveal(s *Sealed) (*Keys, *stepKeys, *Index) {
	keys, revoked := v.keys(v.params.PeriodOf(s.Tick))
	if keys == nil {
		return nil, nil, nil
	}
	s.Tick = keys.tickMask.reveal(s.Tick, &s.Nonce)
	return keys, keys.stepKeys(v.params.StepOf(s.Tick)), revoked
}

// SealedAt returns the tick at which a message was sealed, however long ago. It is
// false unless the receiver has that period's keys and vno holds, so it tells a
// Stale message of this fleet from one that is altered or another fleet's.
//
// It checks nothing else, and remembers nothing. It asks the Keyring for any period
// that a message names, so limit the calls if that is costly.
func (v *Verifier) SealedAt(psid uint32, data []byte) (Tick, bool) {
	s, reason := v.params.Split(data)
	if reason != Accepted {
		return 0, false
	}
	t := newTranscript(len(data))
	if _, step, _ := v.reveal(&s); step == nil || !t.check(step, psid, data, &s) {
		return 0, false
	}
	return s.Tick, true
}

// Sent records a message that this unit sealed, so that it is dropped as an Echo.
func (v *Verifier) Sent(tick Tick, eno Eno) { v.seen.add(tick, &eno, true) }

// Spent returns the ticks in which messages may have been accepted. A later
// Verifier that refuses them cannot be fooled by a replay across a restart.
func (v *Verifier) Spent() []Span { return v.seen.spent() }

// Refuse makes every message with a tick in the span Stale.
func (v *Verifier) Refuse(s Span) { v.seen.refuse(s) }

func (k *Keys) ownership(mark []byte, eno *Eno, h *handle) Ownership {
	tagged := k.params.Profile.hasTags()
	if tagged && !equal(h[:], k.cred.handle[:]) {
		return NotOwn
	}
	switch own := eno.mark(&k.markKey); {
	case equal(own[:], mark):
		return OwnKeys
	case tagged:
		return OwnHandle
	}
	return NotOwn
}

func (k *Keys) checkLegendre(residue []byte, eno *Eno) bool {
	id := k.cred.id
	if bytes.Compare(residue, id.modulus) >= 0 {
		return false
	}
	var buf [maxResidueSize]byte
	y := buf[:len(residue)]
	if k.k != nil {
		eno.expandInto(y)
	}
	sum := 0
	for i, f := range id.fields {
		r := f.Reduce(residue)
		if k.k != nil {
			r = f.Add(r, f.Eval(k.k[i], f.Reduce(y)))
		}
		sum += f.Legendre(r)
	}
	return sum == len(id.fields)
}
