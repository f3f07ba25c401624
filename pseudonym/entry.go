package pseudonym

import (
	"crypto/ed25519"
	"errors"
	"slices"
)

// An Entry is the signed blacklist entry of one vehicle: the seed of the period
// of revocation, and the first seed of each later day that the vehicle holds.
type Entry struct {
	first, last Period
	encoded     []byte
}

// An EntryID tells entries apart.
type EntryID [16]byte

const (
	entryHeadSize = 1 + 2*tickSize

	// entryContext keeps these signatures apart from those that the same key
	// makes in TLS and for clusters.
	entryContext = "obud1 blacklist entry\x00"
)

// First returns the period of revocation. The entry says nothing of earlier ones.
func (e *Entry) First() Period { return e.first }

// Last returns the last period that the vehicle was given.
func (e *Entry) Last() Period { return e.last }

// ID returns a hash of all but the signature.
func (e *Entry) ID() EntryID {
	d := derive("entry id", e.body())
	return EntryID(d[:16])
}

// MarshalBinary implements encoding.BinaryMarshaler, and never fails.
func (e *Entry) MarshalBinary() ([]byte, error) { return slices.Clone(e.encoded), nil }

func (e *Entry) body() []byte { return e.encoded[:len(e.encoded)-ed25519.SignatureSize] }

// SignedBy reports whether an authority made the entry. One that did not come
// from the authority itself must pass this before it is used.
func (e *Entry) SignedBy(authority ed25519.PublicKey) bool {
	return ed25519.Verify(authority, append([]byte(entryContext), e.body()...), e.encoded[len(e.body()):])
}

// ParseEntry reads an entry. It does not check the signature: see SignedBy.
func (p Params) ParseEntry(b []byte) (*Entry, error) {
	r := newReader("blacklist entry", b, entryFormat)
	e := &Entry{first: Period(r.Uint(tickSize)), last: Period(r.Uint(tickSize))}
	if !p.entryFits(e.first, e.last) {
		r.fail(errors.New("its periods are out of range"))
		return nil, r.Err
	}
	firstDay, _ := p.dayOf(e.first)
	lastDay, _ := p.dayOf(e.last)
	r.Bytes(int(lastDay-firstDay+1)*len(seed{}) + ed25519.SignatureSize)
	if err := r.Finish(); err != nil {
		return nil, err
	}
	e.encoded = slices.Clone(b)
	return e, nil
}

// entryFits allows a day more than any window, for an authority whose clock was
// ahead when it provisioned.
func (p Params) entryFits(first, last Period) bool {
	return 0 <= first && first <= last && last <= p.PeriodOf(maxTick) && last-first <= Period((maxWindow+day)/p.Period)
}

// published returns the last seed in the entry at or before period n, which the
// entry must cover, and that seed's period.
func (e *Entry) published(p Params, n Period) (seed, Period) {
	firstDay, _ := p.dayOf(e.first)
	thatDay, start := p.dayOf(n)
	return seed(e.encoded[entryHeadSize+int(thatDay-firstDay)*len(seed{}):]), max(start, e.first)
}

// Revoke returns the entry by which receivers recognise a vehicle from period first,
// which should be the current one, to last, the last that it was given.
func (is *Issuer) Revoke(v Vehicle, first, last Period) (*Entry, error) {
	p := is.params
	last = max(first, last)
	if !p.entryFits(first, last) {
		return nil, errors.New("the vehicle holds credentials more than 32 days ahead; check the authority's clock")
	}
	b := appendUint(appendUint([]byte{entryFormat}, uint64(first), tickSize), uint64(last), tickSize)
	for n := first; n <= last; {
		s := is.seed(v, n)
		b = append(b, s[:]...)
		_, start := p.dayOf(n)
		n = start + Period(day/p.Period)
	}
	b = append(b, ed25519.Sign(is.signer, append([]byte(entryContext), b...))...)
	return &Entry{first: first, last: last, encoded: b}, nil
}
