package arith

import (
	"encoding/binary"
	"math/bits"
)

// A Ring works in limbs, least significant first. A limb is a few bits short of
// a machine word, and L stands for 2^limbBits. The spare bits let two limbs be
// added before they are multiplied, which halves the multiplications: see crossed.
const limbMask = 1<<limbBits - 1

// asmLimbs is the one size that the assembly is unrolled for: that of the default modulus.
const asmLimbs = 35

// pair is two limbs, the operands of crossed.
type pair struct{ a, b uint }

// crossed returns d plus the sum of (x[i].a + y[i].a)·(x[i].b + y[i].b). Each
// term holds two products that the caller wants, x.a·y.b and x.b·y.a, and two
// that it knows already and subtracts. This is Winograd's inner product, and
// most of the time of a seal is spent here.
//
// The length tests do a second job, of cutting the code into short blocks. In a
// long one the compiler does every multiplication before any addition, runs out
// of registers, and the whole is half as fast.
func (d double) crossed(x, y []pair) double {
	for {
		y = y[:len(x)]
		if len(x) < 1 {
			return d
		}
		d = d.mulAdd(x[0].a+y[0].a, x[0].b+y[0].b)
		if len(x) < 2 {
			return d
		}
		d = d.mulAdd(x[1].a+y[1].a, x[1].b+y[1].b)
		if len(x) < 3 {
			return d
		}
		d = d.mulAdd(x[2].a+y[2].a, x[2].b+y[2].b)
		if len(x) < 4 {
			return d
		}
		d = d.mulAdd(x[3].a+y[3].a, x[3].b+y[3].b)
		if len(x) < 5 {
			return d
		}
		d = d.mulAdd(x[4].a+y[4].a, x[4].b+y[4].b)
		if len(x) < 6 {
			return d
		}
		d = d.mulAdd(x[5].a+y[5].a, x[5].b+y[5].b)
		if len(x) < 7 {
			return d
		}
		d = d.mulAdd(x[6].a+y[6].a, x[6].b+y[6].b)
		if len(x) < 8 {
			return d
		}
		d = d.mulAdd(x[7].a+y[7].a, x[7].b+y[7].b)
		if len(x) < 9 {
			return d
		}
		d = d.mulAdd(x[8].a+y[8].a, x[8].b+y[8].b)
		if len(x) < 10 {
			return d
		}
		d = d.mulAdd(x[9].a+y[9].a, x[9].b+y[9].b)
		if len(x) < 11 {
			return d
		}
		d = d.mulAdd(x[10].a+y[10].a, x[10].b+y[10].b)
		if len(x) < 12 {
			return d
		}
		d = d.mulAdd(x[11].a+y[11].a, x[11].b+y[11].b)
		if len(x) < 13 {
			return d
		}
		d = d.mulAdd(x[12].a+y[12].a, x[12].b+y[12].b)
		if len(x) < 14 {
			return d
		}
		d = d.mulAdd(x[13].a+y[13].a, x[13].b+y[13].b)
		if len(x) < 15 {
			return d
		}
		d = d.mulAdd(x[14].a+y[14].a, x[14].b+y[14].b)
		if len(x) < 16 {
			return d
		}
		d = d.mulAdd(x[15].a+y[15].a, x[15].b+y[15].b)
		if len(x) < 17 {
			return d
		}
		d = d.mulAdd(x[16].a+y[16].a, x[16].b+y[16].b)
		if len(x) < 18 {
			return d
		}
		d = d.mulAdd(x[17].a+y[17].a, x[17].b+y[17].b)
		if len(x) == 18 {
			return d
		}
		x, y = x[18:], y[18:]
	}
}

// mul sets wide, which is twice as long as x and y, to x·y. spare is as long as wide.
func mul(wide, x, y []uint, spare []pair) {
	if n := len(x); hasRingAssembly && n == asmLimbs {
		ringMul(&wide[:2*n][0], &x[0], &y[:n][0])
	} else {
		mulPortable(wide, x, y, spare)
	}
}

func mulPortable(wide, x, y []uint, spare []pair) {
	n := len(x)
	y, wide = y[:n], wide[:2*n]
	up, down := spare[:n:n], spare[n:2*n:2*n]
	for i := range x {
		up[i] = pair{x[i], y[i]}
		down[n-1-i] = up[i]
	}

	// Column k takes x[i]·y[j] + x[j]·y[i] from one crossed term, for i < j and
	// i+j = k. unwanted is the sum of x[i]·y[i] over every i in the column, so
	// the middle one, which is wanted, goes back in twice.
	var d, unwanted double
	for k := range n {
		unwanted = unwanted.mulAdd(x[k], y[k])
		if k%2 == 0 {
			d = d.mulAdd(2*x[k/2], y[k/2])
		}
		wide[k], d = d.sub(unwanted).crossed(up[:(k+1)/2], down[n-1-k:]).next()
	}
	for k := 1; k < n; k++ {
		unwanted = unwanted.sub(double{}.mulAdd(x[k-1], y[k-1]))
		if column := n - 1 + k; column%2 == 0 {
			d = d.mulAdd(2*x[column/2], y[column/2])
		}
		wide[n-1+k], d = d.sub(unwanted).crossed(down[:(n-k)/2], up[k:]).next()
	}
	wide[2*n-1], _ = d.next()
}

// add sets z to x + y, which must fit.
func add(z, x, y []uint) {
	x, y = x[:len(z)], y[:len(z)]
	var carry uint
	for i := range z {
		sum := x[i] + y[i] + carry
		z[i], carry = sum&limbMask, sum>>limbBits
	}
}

// trim reduces z, which is below 2m, modulo m.
func trim(z, m, spare []uint) {
	m, spare = m[:len(z)], spare[:len(z)]
	var borrow uint
	for i := range z {
		diff := z[i] - m[i] - borrow
		spare[i], borrow = diff&limbMask, diff>>(bits.UintSize-1)
	}
	for i := range z {
		z[i] ^= (z[i] ^ spare[i]) & (borrow - 1)
	}
}

// loadLimbs sets z to a big-endian number that fits, of a multiple of 8 bytes.
func loadLimbs(z []uint, be []byte) {
	var held uint64 // bits read and not yet used
	var count uint
	for i := range z {
		if count >= limbBits || len(be) < 8 {
			z[i], held, count = uint(held&limbMask), held>>limbBits, count-limbBits
			continue
		}
		w := binary.BigEndian.Uint64(be[len(be)-8:])
		be = be[:len(be)-8]
		z[i], held, count = uint((held|w<<count)&limbMask), w>>(limbBits-count), count+64-limbBits
	}
}

// storeLimbs is the inverse of loadLimbs.
func storeLimbs(be []byte, x []uint) {
	var held uint64 // bits not yet written
	var count uint
	for _, limb := range x {
		held |= uint64(limb) << count
		if count += limbBits; count >= 64 && len(be) >= 8 {
			binary.BigEndian.PutUint64(be[len(be)-8:], held)
			be = be[:len(be)-8]
			count -= 64
			held = uint64(limb) >> (limbBits - count)
		}
	}
}
