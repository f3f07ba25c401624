//go:build 386 || arm || mips || mipsle

package arith

// limbBits leaves room to add 1023 products in a double. The largest Ring needs 306.
const limbBits = 27

// double is a number of two machine words. Its arithmetic wraps around.
type double struct{ v uint64 }

func (d double) mulAdd(x, y uint) double { return double{d.v + uint64(x)*uint64(y)} }
func (d double) add(e double) double     { return double{d.v + e.v} }
func (d double) sub(e double) double     { return double{d.v - e.v} }
func single(x uint) double               { return double{uint64(x)} }

// next returns d's lowest limb and the rest.
func (d double) next() (uint, double) { return uint(d.v) & limbMask, double{d.v >> limbBits} }

// dot returns the sum of x[i]·y[i].
//
// A 32-bit processor has no carry flag that Go can reach, so the halves of the
// four partial products are summed by weight, with room to spare, and the
// carries are settled once.
func dot(x []uint64, y *[chunkWords]uint64) column {
	var s0, s32, s64, s96 uint64
	for i := range x {
		x0, x1, y0, y1 := uint32(x[i]), uint32(x[i]>>32), uint32(y[i]), uint32(y[i]>>32)
		p := uint64(x0) * uint64(y0)
		s0 += uint64(uint32(p))
		p = uint64(x1)*uint64(y0) + p>>32
		q := uint64(x0)*uint64(y1) + uint64(uint32(p))
		s32 += uint64(uint32(q))
		p = uint64(x1)*uint64(y1) + p>>32 + q>>32
		s64 += uint64(uint32(p))
		s96 += p >> 32
	}
	s32 += s0 >> 32
	s64 += s32 >> 32
	s96 += s64 >> 32
	return column{s32<<32 | uint64(uint32(s0)), s96<<32 | uint64(uint32(s64)), s96 >> 32}
}
