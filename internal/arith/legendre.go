package arith

import "math/bits"

// Legendre returns 1 if a is a square other than zero, 0 if it is zero, and -1
// otherwise. Its running time depends on a and p.
//
// It is the binary algorithm for the Jacobi symbol (x|y) of two odd numbers. A
// step replaces the pair with |x-y|/2^z, made odd, and the smaller of the two.
// Steps run in batches on one-word stand-ins for x and y, after Pornin's
// "Optimized Binary GCD for Modular Inversion", but a batch ends at the first
// step that the stand-ins cannot decide, so every step taken is exact.
func (f *Field) Legendre(a Elem) int {
	if a == (Elem{}) {
		return 0
	}
	// Montgomery's factor B⁴ is a square, so a's words have a's symbol.
	x, z := a.odd()
	flips := halvings(z, f.p.w0)
	if hasFieldAssembly {
		if symbol := fieldJacobi(&x, &f.p, flips); symbol != 0 {
			return symbol
		}
	}
	return jacobi(x, f.p, flips)
}

// jacobi returns (x|y) for odd x and y, negated if bit 1 of flips is set.
func jacobi(x, y Elem, flips uint64) int {
	for x.w2|x.w3|y.w2|y.w3 != 0 {
		rowX, rowY, shift, batchFlips := batch(standIns(x, y))
		if shift == 0 {
			diff, borrow := x.minus(y)
			if diff == (Elem{}) {
				return 0 // a common factor: p is not prime
			}
			if borrow != 0 {
				flips ^= x.w0 & y.w0
				diff, _ = y.minus(x)
				y = x
			}
			var z uint64
			x, z = diff.odd()
			flips ^= halvings(z, y.w0)
			continue
		}
		flips ^= batchFlips

		// After an odd number of swaps, the signs in both rows are reversed.
		swap := -(batchFlips & 1)
		differ := Elem{x.w0 ^ y.w0, x.w1 ^ y.w1, x.w2 ^ y.w2, x.w3 ^ y.w3}.masked(swap)
		u := Elem{x.w0 ^ differ.w0, x.w1 ^ differ.w1, x.w2 ^ differ.w2, x.w3 ^ differ.w3}
		v := Elem{y.w0 ^ differ.w0, y.w1 ^ differ.w1, y.w2 ^ differ.w2, y.w3 ^ differ.w3}
		rowX, rowY = bits.RotateLeft64(rowX, int(swap&32)), bits.RotateLeft64(rowY, int(swap&32))
		x = combine(&u, &v, uint64(uint32(rowX)), rowX>>32, shift)
		y = combine(&v, &u, rowY>>32, uint64(uint32(rowY)), shift)
	}
	return finish(x.w0, x.w1, y.w0, y.w1, flips)
}

// halvings has bit 1 set if (2|y)^z is -1: if z is odd and y is 3 or 5 modulo
// 8. Its bit 0 is clear.
func halvings(z, y uint64) uint64 { return z << 1 & (y ^ y>>1) }

// odd returns a/2^z, which is odd, and z. a is not zero.
func (a Elem) odd() (Elem, uint64) {
	var skipped uint64
	for a.w0 == 0 {
		a, skipped = Elem{a.w1, a.w2, a.w3, 0}, skipped+64
	}
	z := uint64(bits.TrailingZeros64(a.w0))
	return Elem{a.w0>>z | a.w1<<(64-z), a.w1>>z | a.w2<<(64-z), a.w2>>z | a.w3<<(64-z), a.w3 >> z}, skipped + z
}

// standIns returns, for each of x and y, its 32 bits at the top of the longer
// of the two above its lowest 32 bits. One of them is longer than two words.
func standIns(x, y Elem) (uint64, uint64) {
	xHi, xLo, yHi, yLo := x.w3, x.w2, y.w3, y.w2
	if xHi|yHi == 0 {
		xHi, xLo, yHi, yLo = x.w2, x.w1, y.w2, y.w1
	}
	const low = 1<<32 - 1
	z := uint(bits.LeadingZeros64(xHi|yHi)) & 63
	return (xHi<<z|xLo>>1>>(63-z))&^low | x.w0&low, (yHi<<z|yLo>>1>>(63-z))&^low | y.w0&low
}

const (
	// Each halving uses up one of a stand-in's 32 exact low bits, and a step
	// must leave three.
	maxShift = 29
	// A stand-in is always within 2^32 of its number, to scale.
	margin = 1 << 33
)

// batch takes steps on stand-ins for as long as they are sure to be the steps
// of the whole numbers. Each new number is a difference of multiples of the old
// x and y, over 2^shift; a row holds the two multipliers, x's in its low half.
// Bit 0 of flips counts swaps.
func batch(x, y uint64) (rowX, rowY, shift, flips uint64) {
	rowX, rowY = 1, 1<<32
	for {
		diff, borrow := bits.Sub64(x, y, 0)
		swap := -borrow
		size := diff ^ swap - swap
		if size < margin {
			return rowX, rowY, shift, flips
		}
		z := uint64(bits.TrailingZeros(uint(diff))) // 32 bits are enough to pass maxShift
		if shift+z > maxShift {
			return rowX, rowY, shift, flips
		}
		shift += z
		flips ^= x & y & swap // reciprocity: both are 3 modulo 4
		y += diff & swap
		x = size >> (z & 63)
		rowX, rowY = rowX+rowY, (rowY^(rowX^rowY)&swap)<<(z&63)
		flips ^= halvings(z, y)
	}
}

// combine returns (x·f - y·g)/2^shift, which is a whole number below B⁴.
func combine(x, y *Elem, f, g, shift uint64) Elem {
	// -y·g is ^y·g + g - g·B⁴, so that every term but the last is an addition.
	var d Elem
	var carry uint64
	d.w0, carry = mulAdd2(x.w0, f, ^y.w0, g, g)
	d.w1, carry = mulAdd2(x.w1, f, ^y.w1, g, carry)
	d.w2, carry = mulAdd2(x.w2, f, ^y.w2, g, carry)
	d.w3, carry = mulAdd2(x.w3, f, ^y.w3, g, carry)
	d4 := carry - g
	down, up := shift&63, -shift&63
	return Elem{d.w0>>down | d.w1<<up, d.w1>>down | d.w2<<up, d.w2>>down | d.w3<<up, d.w3>>down | d4<<up}
}

// mulAdd2 returns the low and high words of x·f + y·g + carry, for short f and g.
func mulAdd2(x, f, y, g, carry uint64) (lo, hi uint64) {
	xHi, xLo := bits.Mul64(x, f)
	yHi, yLo := bits.Mul64(y, g)
	lo, c := bits.Add64(xLo, yLo, 0)
	hi, _ = bits.Add64(xHi, yHi, c)
	lo, c = bits.Add64(lo, carry, 0)
	hi, _ = bits.Add64(hi, 0, c)
	return lo, hi
}

// finish takes the steps that remain once x and y each fit in two words.
func finish(x, xHi, y, yHi, flips uint64) int {
	for xHi|yHi != 0 {
		diff, borrow := bits.Sub64(x, y, 0)
		diffHi, borrow := bits.Sub64(xHi, yHi, borrow)
		swap := -borrow
		flips ^= x & y & swap
		y ^= (x ^ y) & swap
		yHi ^= (xHi ^ yHi) & swap
		if diff == 0 {
			if diffHi == 0 {
				return 0
			}
			diff, diffHi = diffHi, swap // 64 halvings leave the symbol as it is
		}
		// The low word is not zero, so negating it carries nothing upward.
		z := uint64(bits.TrailingZeros64(diff))
		diffHi ^= swap
		x, xHi = (diff^swap-swap)>>(z&63)|diffHi<<1<<(^z&63), diffHi>>(z&63)
		flips ^= halvings(z, y)
	}
	for {
		diff, borrow := bits.Sub64(x, y, 0)
		if diff == 0 {
			break
		}
		swap := -borrow
		z := uint64(bits.TrailingZeros64(diff))
		flips ^= x & y & swap
		y += diff & swap
		x = (diff ^ swap - swap) >> (z & 63)
		flips ^= halvings(z, y)
	}
	if y != 1 {
		return 0
	}
	return 1 - int(flips&2)
}
