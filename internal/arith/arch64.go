//go:build !(386 || arm || mips || mipsle)

package arith

import "math/bits"

// limbBits leaves room to add 255 products in a double. The largest Ring needs 138.
const limbBits = 60

// double is a number of two machine words. Its arithmetic wraps around.
type double struct{ lo, hi uint }

func (d double) mulAdd(x, y uint) double {
	hi, lo := bits.Mul(x, y)
	lo, carry := bits.Add(d.lo, lo, 0)
	hi, _ = bits.Add(d.hi, hi, carry)
	return double{lo, hi}
}

func (d double) add(e double) double {
	lo, carry := bits.Add(d.lo, e.lo, 0)
	hi, _ := bits.Add(d.hi, e.hi, carry)
	return double{lo, hi}
}

func (d double) sub(e double) double {
	lo, borrow := bits.Sub(d.lo, e.lo, 0)
	hi, _ := bits.Sub(d.hi, e.hi, borrow)
	return double{lo, hi}
}

func single(x uint) double { return double{lo: x} }

// next returns d's lowest limb and the rest.
func (d double) next() (uint, double) {
	return d.lo & limbMask, double{d.lo>>limbBits | d.hi<<(64-limbBits), d.hi >> limbBits}
}

// dot returns the sum of x[i]·y[i].
func dot(x []uint64, y *[chunkWords]uint64) (c column) {
	// The length tests cut the code into short blocks, as in crossed.
	if last := len(x) - 1; last&1 == 0 {
		c = c.mulAdd(x[last], y[last])
	}
	if len(x) < 2 {
		return c
	}
	c = c.mulAdd(x[0], y[0]).mulAdd(x[1], y[1])
	if len(x) < 4 {
		return c
	}
	c = c.mulAdd(x[2], y[2]).mulAdd(x[3], y[3])
	if len(x) < 6 {
		return c
	}
	c = c.mulAdd(x[4], y[4]).mulAdd(x[5], y[5])
	if len(x) < 8 {
		return c
	}
	c = c.mulAdd(x[6], y[6]).mulAdd(x[7], y[7])
	if len(x) < 10 {
		return c
	}
	c = c.mulAdd(x[8], y[8]).mulAdd(x[9], y[9])
	if len(x) < 12 {
		return c
	}
	c = c.mulAdd(x[10], y[10]).mulAdd(x[11], y[11])
	if len(x) < 14 {
		return c
	}
	c = c.mulAdd(x[12], y[12]).mulAdd(x[13], y[13])
	if len(x) < 16 {
		return c
	}
	c = c.mulAdd(x[14], y[14]).mulAdd(x[15], y[15])
	if len(x) < 18 {
		return c
	}
	c = c.mulAdd(x[16], y[16]).mulAdd(x[17], y[17])
	if len(x) < 20 {
		return c
	}
	c = c.mulAdd(x[18], y[18]).mulAdd(x[19], y[19])
	if len(x) < 22 {
		return c
	}
	c = c.mulAdd(x[20], y[20]).mulAdd(x[21], y[21])
	if len(x) < 24 {
		return c
	}
	c = c.mulAdd(x[22], y[22]).mulAdd(x[23], y[23])
	if len(x) < 26 {
		return c
	}
	c = c.mulAdd(x[24], y[24]).mulAdd(x[25], y[25])
	if len(x) < 28 {
		return c
	}
	c = c.mulAdd(x[26], y[26]).mulAdd(x[27], y[27])
	if len(x) < 30 {
		return c
	}
	c = c.mulAdd(x[28], y[28]).mulAdd(x[29], y[29])
	if len(x) < 32 {
		return c
	}
	c = c.mulAdd(x[30], y[30]).mulAdd(x[31], y[31])
	return c
}
