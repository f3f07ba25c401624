package arith

import (
	"encoding/binary"
	"errors"
	"math/big"
	"math/bits"
)

// chunkWords is how much of a long number Reduce takes at once: all of it, for
// the default modulus.
const chunkWords = 32

// Field is the integers modulo a 256-bit prime p.
type Field struct {
	p      Elem
	negInv uint64 // -1/p modulo B

	// powers[j][i] is word j of B^(i+2) as an Elem.
	powers [4][chunkWords]uint64
	chunk  Elem // B^chunkWords
}

// Elem is an element of a Field. Its zero value is 0, and two of one Field are
// equal as Go values if they are the same element.
type Elem struct {
	// The element times B⁴ (Montgomery's form), below p. These are fields and
	// not an array so that the compiler keeps them in registers.
	w0, w1, w2, w3 uint64
}

// NewField returns the field of a big-endian odd prime with its top bit set.
// It does not test that the number is prime.
func NewField(p [32]byte) (*Field, error) {
	if p[0]&0x80 == 0 || p[31]&1 == 0 {
		return nil, errors.New("the prime must be odd and exactly 256 bits long")
	}
	prime := new(big.Int).SetBytes(p[:])
	raw := func(x *big.Int) Elem {
		w := wordsOf(x, 4)
		return Elem{w[0], w[1], w[2], w[3]}
	}
	power := func(i uint) Elem {
		x := new(big.Int).Lsh(big.NewInt(1), 64*(i+4))
		return raw(x.Mod(x, prime))
	}
	f := &Field{p: raw(prime), chunk: power(chunkWords)}
	f.negInv = negInverse(f.p.w0)
	e, base := power(2), power(1)
	for i := range chunkWords {
		f.powers[0][i], f.powers[1][i], f.powers[2][i], f.powers[3][i] = e.w0, e.w1, e.w2, e.w3
		e = f.Mul(e, base)
	}
	return f, nil
}

// Reduce returns a big-endian integer of any length modulo p.
func (f *Field) Reduce(be []byte) Elem {
	const size = 8 * chunkWords
	head := (len(be)-1)%size + 1
	e := f.reduceChunk(be[:head])
	for be = be[head:]; len(be) > 0; be = be[size:] {
		e = f.Add(f.Mul(e, f.chunk), f.reduceChunk(be[:size]))
	}
	return e
}

// dots sets sums[j] to the sum of each of a chunk's words times word j of its power.
func (f *Field) dots(sums *[4]column, be []byte) {
	var words [chunkWords]uint64
	x := words[:(len(be)+7)/8]
	if len(be) == 8*chunkWords {
		for i := 0; i < chunkWords; i += 4 { // with no bounds to check
			four := (*[32]byte)(be[8*(chunkWords-4-i):])
			words[i], words[i+1] = binary.BigEndian.Uint64(four[24:]), binary.BigEndian.Uint64(four[16:])
			words[i+2], words[i+3] = binary.BigEndian.Uint64(four[8:]), binary.BigEndian.Uint64(four[:])
		}
	} else {
		load(x[:len(be)/8], be)
		for _, b := range be[:len(be)%8] {
			x[len(x)-1] = x[len(x)-1]<<8 | uint64(b)
		}
	}
	for j := range sums {
		sums[j] = dot(x, &f.powers[j])
	}
}

func (f *Field) reduceChunk(be []byte) Elem {
	var sums [4]column
	if hasFieldAssembly && len(be) > 0 && len(be)%32 == 0 {
		fieldDots(&sums, &be[0], len(be), &f.powers)
	} else {
		f.dots(&sums, be)
	}

	// Two steps of Montgomery's reduction take the sum of the words times their
	// powers, which is below 32·B·p, to below 2p.
	var e Elem
	c := sums[0]
	u := c.w0 * f.negInv
	_, c = c.mulAdd(u, f.p.w0).next()
	c = c.add(sums[1]).mulAdd(u, f.p.w1)
	v := c.w0 * f.negInv
	_, c = c.mulAdd(v, f.p.w0).next()
	e.w0, c = c.add(sums[2]).mulAdd(u, f.p.w2).mulAdd(v, f.p.w1).next()
	e.w1, c = c.add(sums[3]).mulAdd(u, f.p.w3).mulAdd(v, f.p.w2).next()
	e.w2, c = c.mulAdd(v, f.p.w3).next()
	e.w3 = c.w0
	return f.trim(e, c.w1)
}

// plus returns a + b modulo B⁴, and the carry.
func (a Elem) plus(b Elem) (sum Elem, carry uint64) {
	sum.w0, carry = bits.Add64(a.w0, b.w0, 0)
	sum.w1, carry = bits.Add64(a.w1, b.w1, carry)
	sum.w2, carry = bits.Add64(a.w2, b.w2, carry)
	sum.w3, carry = bits.Add64(a.w3, b.w3, carry)
	return sum, carry
}

// minus returns a - b modulo B⁴, and the borrow.
func (a Elem) minus(b Elem) (diff Elem, borrow uint64) {
	diff.w0, borrow = bits.Sub64(a.w0, b.w0, 0)
	diff.w1, borrow = bits.Sub64(a.w1, b.w1, borrow)
	diff.w2, borrow = bits.Sub64(a.w2, b.w2, borrow)
	diff.w3, borrow = bits.Sub64(a.w3, b.w3, borrow)
	return diff, borrow
}

func (a Elem) masked(mask uint64) Elem {
	return Elem{a.w0 & mask, a.w1 & mask, a.w2 & mask, a.w3 & mask}
}

// trim reduces a + carry·B⁴, which is below 2p.
func (f *Field) trim(a Elem, carry uint64) Elem {
	a, borrow := a.minus(f.p)
	a, _ = a.plus(f.p.masked(carry - borrow))
	return a
}

// Add returns a + b.
func (f *Field) Add(a, b Elem) Elem { return f.trim(a.plus(b)) }

// Sub returns a - b.
func (f *Field) Sub(a, b Elem) Elem {
	a, borrow := a.minus(b)
	a, _ = a.plus(f.p.masked(-borrow))
	return a
}

// Mul returns a·b.
func (f *Field) Mul(a, b Elem) Elem {
	var (
		t   Elem
		top uint64
	)
	for _, w := range [...]uint64{b.w0, b.w1, b.w2, b.w3} {
		// t = (t + a·w + p·u)/B, where u makes the division exact.
		var t4, t5, u4 uint64
		t, t4 = t.plusTimes(&a, w)
		t4, t5 = bits.Add64(t4, top, 0)
		t, u4 = t.plusTimes(&f.p, t.w0*f.negInv)
		t4, top = bits.Add64(t4, u4, 0)
		t, top = Elem{t.w1, t.w2, t.w3, t4}, top+t5
	}
	return f.trim(t, top)
}

// plusTimes returns the five words of a + x·w.
func (a Elem) plusTimes(x *Elem, w uint64) (Elem, uint64) {
	h0, l0 := bits.Mul64(x.w0, w)
	h1, l1 := bits.Mul64(x.w1, w)
	h2, l2 := bits.Mul64(x.w2, w)
	h3, l3 := bits.Mul64(x.w3, w)
	l1, carry := bits.Add64(l1, h0, 0)
	l2, carry = bits.Add64(l2, h1, carry)
	l3, carry = bits.Add64(l3, h2, carry)
	h3, _ = bits.Add64(h3, 0, carry)
	a, carry = a.plus(Elem{l0, l1, l2, l3})
	h3, _ = bits.Add64(h3, 0, carry)
	return a, h3
}

// Bytes returns a in big-endian form.
func (f *Field) Bytes(a Elem) (be [32]byte) {
	a = f.Mul(a, Elem{w0: 1})
	store(be[:], []uint64{a.w0, a.w1, a.w2, a.w3})
	return be
}

// Eval returns a polynomial's value at y. coeffs[0] is the constant term.
func (f *Field) Eval(coeffs []Elem, y Elem) Elem {
	if len(coeffs) == 0 {
		return Elem{}
	}
	rest, sum := coeffs[:len(coeffs)-1], coeffs[len(coeffs)-1]
	if hasFieldAssembly && len(rest) > 0 {
		fieldHorner(f, &rest[0], len(rest), &y, &sum)
		return sum
	}
	return f.horner(rest, y, sum)
}

// horner takes sum as the coefficient above the others.
func (f *Field) horner(coeffs []Elem, y, sum Elem) Elem {
	for i := len(coeffs) - 1; i >= 0; i-- {
		sum = f.Add(f.Mul(sum, y), coeffs[i])
	}
	return sum
}
