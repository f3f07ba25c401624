// Package symmetric is the standard primitives of sealing and verifying, in the
// shapes that make them quick: above all SipHash-2-4 of one short message under many keys.
//
// Nothing allocates, and no branch or address depends on a key or on a message's bytes.
package symmetric

import (
	"encoding/binary"
	"math/bits"

	"github.com/dchest/siphash"
)

// A SipKey keys SipHash-2-4.
type SipKey [16]byte

func (k *SipKey) words() (k0, k1 uint64) {
	return binary.LittleEndian.Uint64(k[:8]), binary.LittleEndian.Uint64(k[8:])
}

func (k *SipKey) setWords(k0, k1 uint64) {
	binary.LittleEndian.PutUint64(k[:8], k0)
	binary.LittleEndian.PutUint64(k[8:], k1)
}

// Sum64 returns a message's hash.
func (k *SipKey) Sum64(msg []byte) uint64 {
	k0, k1 := k.words()
	return siphash.Hash(k0, k1, msg)
}

// Sum128 returns a message's hash in the 128-bit variant.
func (k *SipKey) Sum128(msg []byte) (sum [16]byte) {
	k0, k1 := k.words()
	(*SipKey)(&sum).setWords(siphash.Hash128(k0, k1, msg))
	return sum
}

// A Short is a message of at most 39 bytes, padded once for hashing under many keys.
type Short struct {
	count int // of words
	words [5]uint64
}

// NewShort pads a message. It panics if that is too long.
func NewShort(msg []byte) (m Short) {
	var padded [8 * len(m.words)]byte
	m.count = len(msg)/8 + 1
	copy(padded[:], msg)
	padded[8*m.count-1] = byte(len(msg))
	for i := range m.count {
		m.words[i] = binary.LittleEndian.Uint64(padded[8*i:])
	}
	return m
}

// HasAssembly reports whether this build and processor hash many keys in assembly.
func HasAssembly() bool { return hasHashAssembly }

// group is how many keys the assembly takes at a time.
const group = 8

// Sums sets dst[i] to keys[i].Sum64 of the message.
func (m *Short) Sums(dst []uint64, keys []SipKey) {
	dst, done := dst[:len(keys)], 0
	if hasHashAssembly && len(keys) >= group {
		done = len(keys) / group * group
		sipSums(&dst[0], &keys[0], done, m)
	}
	m.sums(dst[done:], keys[done:])
}

// Derive sets dst[i] to keys[i].Sum128 of the message.
func (m *Short) Derive(dst, keys []SipKey) {
	dst, done := dst[:len(keys)], 0
	if hasHashAssembly && len(keys) >= group {
		done = len(keys) / group * group
		sipDerive(&dst[0], &keys[0], done, m)
	}
	m.derive(dst[done:], keys[done:])
}

// Bits sets bit i%8 of dst[i/8] to the lowest bit of keys[i].Sum64 of the message.
// There must be eight keys for each byte of dst, which is not empty, and the message
// must have 8 to 15 bytes.
func (m *Short) Bits(dst []byte, keys []SipKey) {
	if len(keys) != group*len(dst) || m.count != 2 {
		panic("symmetric: Bits needs eight keys for each byte, and a message of two words")
	}
	if hasHashAssembly {
		sipBits(&dst[0], &keys[0], len(keys), m)
	} else {
		m.bits(dst, keys)
	}
}

// bits is written out for the two words of a version 2 tag, since the compiler
// keeps the state in registers only if there is no inner loop.
func (m *Short) bits(dst []byte, keys []SipKey) {
	var gathered byte
	for i := range keys {
		v0, v1, v2, v3 := initial(keys[i].words())
		v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3^m.words[0]))
		v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
		v0, v1, v2, v3 = secondHalf(firstHalf(v0^m.words[0], v1, v2, v3^m.words[1]))
		v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
		v0, v1, v2, v3 = secondHalf(firstHalf(v0^m.words[1], v1, v2^0xff, v3))
		v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
		v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
		_, v1, v2, v3 = firstHalf(v0, v1, v2, v3)
		v2 += v1
		gathered = gathered>>1 | byte(v3>>43^v1>>47^v2^v2>>32)<<7
		dst[i>>3] = gathered
	}
}

func (m *Short) sums(dst []uint64, keys []SipKey) {
	words := m.words[:m.count]
	for i := range keys {
		v0, v1, v2, v3 := initial(keys[i].words())
		for _, w := range words {
			v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3^w))
			v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
			v0 ^= w
		}
		v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2^0xff, v3))
		v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
		v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
		_, v1, v2, v3 = firstHalf(v0, v1, v2, v3)
		v2 += v1 // the rest of the last half round cancels in the sum
		dst[i] = bits.RotateLeft64(v3, 21) ^ bits.RotateLeft64(v1, 17) ^ v2 ^ bits.RotateLeft64(v2, 32)
	}
}

func (m *Short) derive(dst, keys []SipKey) {
	words := m.words[:m.count]
	for i := range keys {
		v0, v1, v2, v3 := initial(keys[i].words())
		v1 ^= 0xee
		for _, w := range words {
			v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3^w))
			v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
			v0 ^= w
		}
		v2 ^= 0xee
		var sum [2]uint64
		for j := range sum {
			v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
			v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
			v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
			v0, v1, v2, v3 = secondHalf(firstHalf(v0, v1, v2, v3))
			sum[j] = v0 ^ v1 ^ v2 ^ v3
			v1 ^= 0xdd
		}
		dst[i].setWords(sum[0], sum[1])
	}
}

func initial(k0, k1 uint64) (v0, v1, v2, v3 uint64) {
	return k0 ^ 0x736f6d6570736575, k1 ^ 0x646f72616e646f6d, k0 ^ 0x6c7967656e657261, k1 ^ 0x7465646279746573
}

// A round is in two halves, with its rotations spelled out, so that the compiler
// inlines it for 32-bit processors too.

func firstHalf(v0, v1, v2, v3 uint64) (_, _, _, _ uint64) {
	v0 += v1
	v2 += v3
	return v0<<32 | v0>>32, (v1<<13 | v1>>51) ^ v0, v2, (v3<<16 | v3>>48) ^ v2
}

func secondHalf(v0, v1, v2, v3 uint64) (_, _, _, _ uint64) {
	v0 += v3
	v2 += v1
	return v0, (v1<<17 | v1>>47) ^ v2, v2<<32 | v2>>32, (v3<<21 | v3>>43) ^ v0
}
