package pseudonym

import (
	"encoding/binary"
	"math/bits"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/internal/arith/symmetric"
)

// A Secret is 256 bits of key material.
type Secret [32]byte

// derive is the one key-derivation function. Each label has parts of fixed
// sizes, the first of them secret; BLAKE2 has no length extension, so a secret
// prefix keys it.
func derive(label string, parts ...[]byte) [64]byte {
	var buf [blake2b.BlockSize]byte
	in := append(append(append(buf[:0], "obud1 "...), label...), 0)
	for _, part := range parts {
		in = append(in, part...)
	}
	return blake2b.Sum512(in)
}

func be64[T ~int64 | ~uint32](v T) []byte { return binary.BigEndian.AppendUint64(nil, uint64(v)) }

type sipKey = symmetric.SipKey

// A groupSecret is what the whole fleet shares in one period.
type groupSecret struct{ t, alpha Secret }

// at returns t + k·α modulo 2²⁵⁶, the t of the period's step k.
func (g *groupSecret) at(k uint64) (t Secret) {
	var carry uint64
	for i := len(t) - 8; i >= 0; i -= 8 {
		hi, lo := bits.Mul64(binary.BigEndian.Uint64(g.alpha[i:]), k)
		lo, c1 := bits.Add64(lo, carry, 0)
		lo, c2 := bits.Add64(lo, binary.BigEndian.Uint64(g.t[i:]), 0)
		binary.BigEndian.PutUint64(t[i:], lo)
		carry = hi + c1 + c2
	}
	return t
}

// stepKeys are derived from one step's t.
type stepKeys struct {
	eno       Secret
	vno, mask sipKey
}

func (p Params) newStepKeys(t Secret) stepKeys {
	d := derive("step", t[:], p.appendSuffix(nil))
	return stepKeys{eno: Secret(d[:32]), vno: sipKey(d[32:48]), mask: sipKey(d[48:])}
}

func stepSecret(t Secret) Secret {
	d := derive("step secret", t[:])
	return Secret(d[:32])
}

// A seed is one vehicle's secret for one period, until a blacklist entry
// publishes it.
type seed [16]byte

// A link is the half of a handle that comes from the seed.
type link [linkSize]byte

// open returns what a seed yields: the next period's seed, and this period's
// mark key and link.
func (s seed) open() (next seed, markKey sipKey, l link) {
	d := derive("seed", s[:])
	return seed(d[:16]), sipKey(d[16:32]), link(d[32:40])
}

// after returns the seed of n periods later in the same day.
func (s seed) after(n Period) seed {
	for range n {
		s, _, _ = s.open()
	}
	return s
}
