package pseudonym

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"math/big"
	"math/bits"

	"github.com/dchest/siphash"
)

// A TagSet says which 4 of version 1's 16 tag keys a vehicle holds for life: bit
// j for K_j. Version 2 ignores it.
type TagSet uint16

// DrawTagSet picks a TagSet uniformly.
func DrawTagSet(random io.Reader) (TagSet, error) {
	var set TagSet
	for !set.valid() {
		j, err := rand.Int(random, big.NewInt(v1TagKeys))
		if err != nil {
			return 0, fmt.Errorf("draw tag keys: %w", err)
		}
		set |= 1 << j.Int64()
	}
	return set, nil
}

func (s TagSet) valid() bool { return bits.OnesCount16(uint16(s)) == v1HeldKeys }

// A KeySet is a set of one period's tag keys, or of their tags, in either
// version: bit j%64 of word j/64 stands for K_j.
type KeySet [maxTagKeys / 64]uint64

// Has reports whether K_j is in the set.
func (s *KeySet) Has(j int) bool { return s[j/64]>>(j%64)&1 == 1 }

// Add puts K_j in the set.
func (s *KeySet) Add(j int) { s[j/64] |= 1 << (j % 64) }

// Len returns the number of keys in the set.
func (s *KeySet) Len() (n int) {
	for _, word := range s {
		n += bits.OnesCount64(word)
	}
	return n
}

// indices lists the set in rising order.
func (s *KeySet) indices() []int {
	list := make([]int, 0, s.Len())
	for i, word := range s {
		for ; word != 0; word &= word - 1 {
			list = append(list, 64*i+bits.TrailingZeros64(word))
		}
	}
	return list
}

// KeySets returns a function that gives the tag keys that any vehicle holds in
// one period. It is quick enough to call for a whole fleet, and safe for
// concurrent use. A vehicle's set is a secret.
func (is *Issuer) KeySets(n Period) func(Vehicle) KeySet {
	if is.params.Version() == 1 {
		return func(v Vehicle) KeySet { return KeySet{uint64(v.Held)} }
	}
	secret, t := is.secret("key sets", be64(n)), is.params.tags()
	key := sipKey(secret[:16])
	return func(v Vehicle) KeySet { return t.draw(&key, &v) }
}

// draw takes indices from a pseudorandom stream, and passes over those that are
// too large or taken already, so that every set is equally likely.
func (t tagScheme) draw(key *sipKey, v *Vehicle) (set KeySet) {
	var in [len(v.PID) + 4 + 2]byte
	copy(in[:], v.PID[:])
	binary.BigEndian.PutUint32(in[len(v.PID):], v.Generation)
	k0, k1 := binary.LittleEndian.Uint64(key[:8]), binary.LittleEndian.Uint64(key[8:])
	width, keys, missing := uint(bits.Len(uint(t.keys-1)))%64, uint64(t.keys), uint64(t.held)
	mask := uint64(1)<<width - 1
	for block := uint16(0); ; block++ {
		binary.BigEndian.PutUint16(in[len(in)-2:], block)
		lo, hi := siphash.Hash128(k0, k1, in[:])
		for _, word := range [...]uint64{lo, hi} {
			for used := width; used <= 64; used, word = used+width, word>>width {
				j := word & mask % maxTagKeys
				if j >= keys {
					continue
				}
				before := set[j/64]
				set[j/64] = before | 1<<(j%64)
				if missing -= ^before >> (j % 64) & 1; missing == 0 {
					return set
				}
			}
		}
	}
}
