package pseudonym

import (
	"crypto/ed25519"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"math/big"
	"slices"

	"github.com/v2vauth/obud/internal/arith"
	"github.com/v2vauth/obud/internal/arith/symmetric"
)

// An Issuer holds the authority's secrets: the master key and the primes of M.
// Everything else is derived, so two Issuers with the same encoding give the same
// answers. It is safe for concurrent use.
type Issuer struct {
	params  Params
	master  Secret
	primes  []*big.Int // class by class
	modulus *big.Int
	signer  ed25519.PrivateKey
	field   *arith.Field // of the first prime, in which tracing finds roots
}

// A PID is a vehicle's permanent identity: random, and known only to the authority.
type PID [16]byte

// A Vehicle is what the authority records of one generation of one vehicle.
type Vehicle struct {
	Number     uint32 // unique in the fleet
	PID        PID
	Generation uint32 // raised at each rejoin
	Class      int    // from 0 to Classes-1
	Held       TagSet // in version 1
}

// NewIssuer draws a new authority's secrets.
func NewIssuer(p Params, random io.Reader) (*Issuer, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	is := &Issuer{params: p}
	if _, err := io.ReadFull(random, is.master[:]); err != nil {
		return nil, fmt.Errorf("draw the master key: %w", err)
	}
	for len(is.primes) < p.primes() {
		var b [primeSize]byte
		if _, err := io.ReadFull(random, b[:]); err != nil {
			return nil, fmt.Errorf("draw a prime: %w", err)
		}
		// With six top bits set, the product of up to 32 has its top bit set.
		b[0] |= 0xFC
		b[primeSize-1] |= 1
		if n := new(big.Int).SetBytes(b[:]); n.ProbablyPrime(20) {
			is.primes = append(is.primes, n)
		}
	}
	return is, is.prepare()
}

func (is *Issuer) prepare() (err error) {
	is.modulus = big.NewInt(1)
	for _, p := range is.primes {
		if !p.ProbablyPrime(0) {
			return errors.New("a factor of M is not prime")
		}
		is.modulus.Mul(is.modulus, p)
	}
	if is.modulus.BitLen() != 8*is.params.modulusSize() {
		return errors.New("the modulus has the wrong size")
	}
	seed := is.secret("signing key")
	is.signer = ed25519.NewKeyFromSeed(seed[:])
	is.field, err = arith.NewField(primeBytes(is.primes[0]))
	return err
}

func primeBytes(n *big.Int) (b [primeSize]byte) {
	n.FillBytes(b[:])
	return b
}

// MarshalBinary returns the authority's secrets, in the clear. It never fails.
func (is *Issuer) MarshalBinary() ([]byte, error) {
	b := append(is.params.encode(), is.master[:]...)
	for _, p := range is.primes {
		b = append(b, p.FillBytes(make([]byte, primeSize))...)
	}
	return b, nil
}

// ParseIssuer undoes MarshalBinary.
func ParseIssuer(b []byte) (*Issuer, error) {
	r := newReader("authority key", b, newestFormat)
	is := &Issuer{params: r.params()}
	r.Fill(is.master[:])
	for r.Err == nil && len(is.primes) < is.params.primes() {
		is.primes = append(is.primes, new(big.Int).SetBytes(r.Bytes(primeSize)))
	}
	if r.Finish() == nil {
		r.fail(is.prepare())
	}
	if r.Err != nil {
		return nil, r.Err
	}
	return is, nil
}

// Params returns the fleet's parameters.
func (is *Issuer) Params() Params { return is.params }

// SigningKey returns the key that vehicles pin. Whatever else it signs must
// start with a context string of its own.
func (is *Issuer) SigningKey() ed25519.PrivateKey { return slices.Clone(is.signer) }

// Secret derives a key for another protocol from the master key.
func (is *Issuer) Secret(label string) Secret { return is.secret("exported", []byte(label)) }

// StepSecret returns what Keys.StepSecret gives every vehicle.
func (is *Issuer) StepSecret(s Step) Secret { return stepSecret(is.t(s)) }

func (is *Issuer) secret(label string, parts ...[]byte) Secret {
	d := derive(label, append([][]byte{is.master[:]}, parts...)...)
	return Secret(d[:32])
}

func (is *Issuer) group(n Period) groupSecret {
	d := derive("group", is.master[:], be64(n))
	return groupSecret{t: Secret(d[:32]), alpha: Secret(d[32:])}
}

func (is *Issuer) t(s Step) Secret {
	p := is.params
	n := p.PeriodOf(p.StepStart(s))
	group := is.group(n)
	return group.at(uint64(s - p.StepOf(p.PeriodStart(n))))
}

func (is *Issuer) seed(v Vehicle, n Period) seed {
	day, start := is.params.dayOf(n)
	first := is.secret("day seed", v.PID[:], be64(v.Generation), be64(day))
	return seed(first[:16]).after(n - start)
}

func (is *Issuer) tagKeys(n Period) []sipKey {
	keys := make([]sipKey, is.params.tags().keys)
	stream := make([]byte, len(keys)*len(sipKey{}))
	key := is.secret("tag keys", be64(n))
	symmetric.Expand(stream, (*[32]byte)(&key))
	for j := range keys {
		keys[j] = sipKey(stream[j*len(sipKey{}):])
	}
	return keys
}

// maskSerial hides a vehicle's number in a handle, or reveals a hidden one.
func (is *Issuer) maskSerial(n Period, h handle) handle {
	pad := is.secret("serial", be64(n), h[:linkSize])
	subtle.XORBytes(h[linkSize:], h[linkSize:], pad[:])
	return h
}

func (is *Issuer) handle(v Vehicle, n Period, l link) handle {
	return is.maskSerial(n, handle(appendUint(l[:], uint64(v.Number), 4)))
}
