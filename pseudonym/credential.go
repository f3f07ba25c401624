package pseudonym

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/v2vauth/obud/internal/arith"
)

// An Identity is what a vehicle keeps from enrolment to rejoin. It names no
// vehicle, but holds its class's secret primes.
type Identity struct {
	params    Params
	authority ed25519.PublicKey
	held      TagSet // in version 1

	// Without a residue, these are empty.
	modulus []byte
	primes  [][primeSize]byte
	ring    *arith.Ring
	fields  []*arith.Field
}

// Params returns the fleet's parameters.
func (id *Identity) Params() Params { return id.params }

// Authority returns the key that signs blacklist entries.
func (id *Identity) Authority() ed25519.PublicKey { return slices.Clone(id.authority) }

// MarshalBinary implements encoding.BinaryMarshaler, and never fails.
func (id *Identity) MarshalBinary() ([]byte, error) {
	b := append(id.params.encode(), id.authority...)
	if id.params.Version() == 1 {
		b = appendUint(b, uint64(id.held), 2)
	}
	b = append(b, id.modulus...)
	for _, p := range id.primes {
		b = append(b, p[:]...)
	}
	return b, nil
}

// ParseIdentity undoes MarshalBinary.
func ParseIdentity(b []byte) (*Identity, error) {
	r := newReader("identity", b, newestFormat)
	id := &Identity{params: r.params(), authority: r.Bytes(ed25519.PublicKeySize)}
	if id.params.Version() == 1 {
		if id.held = TagSet(r.Uint(2)); !id.held.valid() {
			r.fail(errors.New("it does not hold 4 tag keys"))
		}
	}
	if r.Err == nil && id.params.Profile.hasResidue() {
		id.modulus = r.Bytes(id.params.modulusSize())
		id.primes = make([][primeSize]byte, id.params.ClassPrimes)
		for i := range id.primes {
			r.Fill(id.primes[i][:])
		}
		r.fail(id.prepare())
	}
	if err := r.Finish(); err != nil {
		return nil, err
	}
	return id, nil
}

func (id *Identity) prepare() (err error) {
	if id.ring, err = arith.NewRing(id.modulus); err != nil {
		return err
	}
	id.fields = make([]*arith.Field, len(id.primes))
	for i, p := range id.primes {
		if id.fields[i], err = arith.NewField(p); err != nil {
			return err
		}
	}
	return nil
}

// A Credential is one vehicle's secrets for one period.
type Credential struct {
	id     *Identity
	period Period
	group  groupSecret
	seed   seed

	// Polynomials have their constant term first.
	share [][]byte   // P_v, modulo M
	k     [][][]byte // K, modulo each of the class's primes

	handle     handle
	senderKeys []sipKey // every k_j
	tagKeys    []sipKey // the held K_j, in order of j
	heldBits   []byte   // which those are; empty in version 1, where the identity says
}

// Identity returns the identity that the credential was issued to.
func (c *Credential) Identity() *Identity { return c.id }

// held returns the tag keys that the vehicle holds in this period.
func (c *Credential) held() KeySet {
	set := KeySet{uint64(c.id.held)}
	for i, b := range c.heldBits {
		set[i/8] |= uint64(b) << (8 * (i % 8))
	}
	return set
}

// Period returns the period that the credential is for.
func (c *Credential) Period() Period { return c.period }

// fields lists the credential's bytes after its period, in their encoded order.
func (c *Credential) fields() [][]byte {
	fields := append([][]byte{c.group.t[:], c.group.alpha[:], c.seed[:]}, c.share...)
	for _, k := range c.k {
		fields = append(fields, k...)
	}
	if c.id.params.Profile.hasTags() {
		fields = append(slices.Grow(fields, len(c.senderKeys)+len(c.tagKeys)+2), c.handle[:])
		for j := range c.senderKeys {
			fields = append(fields, c.senderKeys[j][:])
		}
		for i := range c.tagKeys {
			fields = append(fields, c.tagKeys[i][:])
		}
		fields = append(fields, c.heldBits)
	}
	return fields
}

// newCredential returns a credential of zeros, with the profile's shape.
func newCredential(id *Identity, period Period) *Credential {
	c, p := &Credential{id: id, period: period}, id.params
	zeros := func(size int) [][]byte {
		return slices.Collect(slices.Chunk(make([]byte, p.shareTerms()*size), size))
	}
	if p.Profile.hasResidue() {
		c.share = zeros(p.modulusSize())
	}
	if p.Profile.hasK() {
		for range p.ClassPrimes {
			c.k = append(c.k, zeros(primeSize))
		}
	}
	keys, held := p.TagKeys()
	c.senderKeys, c.tagKeys = make([]sipKey, keys), make([]sipKey, held)
	if p.Version() == 2 {
		c.heldBits = make([]byte, keys/8)
	}
	return c
}

// MarshalBinary implements encoding.BinaryMarshaler, and never fails.
func (c *Credential) MarshalBinary() ([]byte, error) {
	head := appendUint([]byte{byte(c.id.params.Version())}, uint64(c.period), tickSize)
	return slices.Concat(append([][]byte{head}, c.fields()...)...), nil
}

// ParseCredential reads a credential that was issued to this identity.
func (id *Identity) ParseCredential(b []byte) (*Credential, error) {
	r := newReader("credential", b, newestFormat)
	if version := id.params.Version(); r.format != version {
		r.fail(fmt.Errorf("it is for protocol version %d, and the identity is for version %d", r.format, version))
	}
	c := newCredential(id, Period(r.Uint(tickSize)))
	r.Fill(c.fields()...)
	if c.period > id.params.PeriodOf(maxTick) {
		r.fail(errors.New("its period is out of range"))
	}
	if held := c.held(); len(c.heldBits) > 0 && held.Len() != len(c.tagKeys) {
		r.fail(fmt.Errorf("it does not hold %d tag keys", len(c.tagKeys)))
	}
	if err := r.Finish(); err != nil {
		return nil, err
	}
	return c, nil
}
