package pseudonym

import (
	"crypto/ed25519"
	"fmt"
	"math/big"
)

// Identity returns what a vehicle is given at enrolment.
func (is *Issuer) Identity(v Vehicle) (*Identity, error) {
	p := is.params
	if v.Class < 0 || v.Class >= p.Classes || p.Version() == 1 && !v.Held.valid() {
		return nil, fmt.Errorf("vehicle %d has a bad class (%d) or set of tag keys", v.Number, v.Class)
	}
	id := &Identity{params: p, authority: is.signer.Public().(ed25519.PublicKey)}
	if p.Version() == 1 {
		id.held = v.Held
	}
	if !p.Profile.hasResidue() {
		return id, nil
	}
	id.modulus = is.modulus.Bytes()
	for _, prime := range is.classPrimes(v) {
		id.primes = append(id.primes, primeBytes(prime))
	}
	return id, id.prepare()
}

func (is *Issuer) classPrimes(v Vehicle) []*big.Int {
	return is.primes[v.Class*is.params.ClassPrimes:][:is.params.ClassPrimes]
}

// Credentials returns a vehicle's credentials for count periods from first.
func (is *Issuer) Credentials(v Vehicle, first Period, count int) ([]*Credential, error) {
	p := is.params
	if first < 0 || count < 0 || count > maxWindowPeriods+2 || first > p.PeriodOf(maxTick)-Period(count) {
		return nil, fmt.Errorf("%d periods from period %d is out of range", count, first)
	}
	id, err := is.Identity(v)
	if err != nil {
		return nil, err
	}
	creds := make([]*Credential, count)
	var next seed
	for i := range creds {
		n := first + Period(i)
		c := newCredential(id, n)
		if _, dayStart := p.dayOf(n); i == 0 || n == dayStart {
			next = is.seed(v, n)
		}
		c.group, c.seed = is.group(n), next
		var l link
		next, _, l = c.seed.open()
		if p.Profile.hasResidue() {
			is.dealShare(c, is.powers(is.tid(v, n)))
		}
		if p.Profile.hasTags() {
			c.handle = is.handle(v, n, l)
			is.dealTagKeys(c, is.KeySets(n)(v))
		}
		creds[i] = c
	}
	return creds, nil
}

func (is *Issuer) dealShare(c *Credential, tidPowers []*big.Int) {
	g, k := is.polynomials(c.period)
	for j, term := range is.share(g, k, tidPowers) {
		term.FillBytes(c.share[j])
	}
	if k == nil {
		return
	}
	wide := make([]byte, is.drawSize())
	for j, term := range k {
		term.FillBytes(wide)
		for i, f := range c.id.fields {
			*(*[primeSize]byte)(c.k[i][j]) = f.Bytes(f.Reduce(wide))
		}
	}
}

func (is *Issuer) dealTagKeys(c *Credential, held KeySet) {
	keys := is.tagKeys(c.period)
	c.handle.deriveKeys(c.senderKeys, keys)
	for i, j := range held.indices() {
		c.tagKeys[i] = keys[j]
	}
	for i := range c.heldBits {
		c.heldBits[i] = byte(held[i/8] >> (8 * (i % 8)))
	}
}
