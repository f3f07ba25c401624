// Package arith is the modular arithmetic of sealing and verifying: a Field for
// each 256-bit class prime, and a Ring for their product. Its inner loops are in
// portable Go, and some also in assembly, which the purego build tag leaves out.
//
// Nothing allocates once it is constructed, and everything is safe for
// concurrent use. No branch or address depends on a value, with two exceptions:
// Legendre, and the constructors, which use math/big.
package arith

//go:generate go run ./gen

import (
	"encoding/binary"
	"math/big"
	"math/bits"
)

// A Field works in 64-bit words, least significant first, and B stands for 2^64.

// column is a running sum of products of words: one column of a long
// multiplication, and its carry into the next two.
type column struct{ w0, w1, w2 uint64 }

// mulAdd returns c + x·y.
func (c column) mulAdd(x, y uint64) column {
	hi, lo := bits.Mul64(x, y)
	w0, carry := bits.Add64(c.w0, lo, 0)
	w1, carry := bits.Add64(c.w1, hi, carry)
	w2, _ := bits.Add64(c.w2, 0, carry)
	return column{w0, w1, w2}
}

func (c column) add(d column) column {
	w0, carry := bits.Add64(c.w0, d.w0, 0)
	w1, carry := bits.Add64(c.w1, d.w1, carry)
	w2, _ := bits.Add64(c.w2, d.w2, carry)
	return column{w0, w1, w2}
}

// next returns c's lowest word, and the rest as the start of the next column.
func (c column) next() (uint64, column) { return c.w0, column{c.w1, c.w2, 0} }

// load sets z to the big-endian number be, which is 8·len(z) bytes long.
func load(z []uint64, be []byte) {
	for i := range z {
		z[i] = binary.BigEndian.Uint64(be[len(be)-8:])
		be = be[:len(be)-8]
	}
}

// store is the inverse of load.
func store(be []byte, x []uint64) {
	for _, w := range x {
		binary.BigEndian.PutUint64(be[len(be)-8:], w)
		be = be[:len(be)-8]
	}
}

// wordsOf returns x, which is not negative, as n words.
func wordsOf(x *big.Int, n int) []uint64 {
	z := make([]uint64, n)
	load(z, x.FillBytes(make([]byte, 8*n)))
	return z
}

// negInverse returns -1/x modulo B, for odd x.
func negInverse(x uint64) uint64 {
	inverse := x // right in its lowest 3 bits; each Newton step doubles that
	for range 5 {
		inverse *= 2 - x*inverse
	}
	return -inverse
}
