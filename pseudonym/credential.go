package pseudonym

import (
	"crypto/ed25519"
	"errors"
	"slices"

	"github.com/v2vauth/obud/internal/arith"
)

// An Identity is what a vehicle keeps from enrolment to rejoin. It names no
// vehicle, but holds its class's secret primes.
type Identity struct {
	params    Params
	authority ed25519.PublicKey
	held      TagSet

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
	b := id.params.append([]byte{formatVersion})
	b = appendUint(append(b, id.authority...), uint64(id.held), 2)
	b = append(b, id.modulus...)
	for _, p := range id.primes {
		b = append(b, p[:]...)
	}
	return b, nil
}

// ParseIdentity undoes MarshalBinary.
func ParseIdentity(b []byte) (*Identity, error) {
	r := newReader("identity", b)
	id := &Identity{params: r.params(), authority: r.Bytes(ed25519.PublicKeySize), held: TagSet(r.Uint(2))}
	if !id.held.valid() {
		r.fail(errors.New("it does not hold 4 tag keys"))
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
	senderKeys [tagCount]sipKey // every k_j
	tagKeys    [heldTags]sipKey // the held K_j, in order of j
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
		fields = append(fields, c.handle[:])
		for j := range c.senderKeys {
			fields = append(fields, c.senderKeys[j][:])
		}
		for i := range c.tagKeys {
			fields = append(fields, c.tagKeys[i][:])
		}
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
	return c
}

// MarshalBinary implements encoding.BinaryMarshaler, and never fails.
func (c *Credential) MarshalBinary() ([]byte, error) {
	head := appendUint([]byte{formatVersion}, uint64(c.period), tickSize)
	return slices.Concat(append([][]byte{head}, c.fields()...)...), nil
}

// ParseCredential reads a credential that was issued to this identity.
func (id *Identity) ParseCredential(b []byte) (*Credential, error) {
	r := newReader("credential", b)
	c := newCredential(id, Period(r.Uint(tickSize)))
	r.Fill(c.fields()...)
	if c.period > id.params.PeriodOf(maxTick) {
		r.fail(errors.New("its period is out of range"))
	}
	if err := r.Finish(); err != nil {
		return nil, err
	}
	return c, nil
}
