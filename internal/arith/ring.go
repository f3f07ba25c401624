package arith

import (
	"errors"
	"math/big"
)

// The size of a Ring's modulus.
const (
	minBytes = 256
	maxBytes = 1024
)

// headroom is how many bits longer than the modulus a number may grow. The
// longest is a reduction's result plus two numbers below M.
const headroom = 12

// Ring is the integers modulo a large odd number M.
//
// Its numbers have n limbs and are not fully reduced until the end. They are
// kept multiplied by L, because each reduction ends with one step of
// Montgomery's method, which divides by that.
type Ring struct {
	modulus *big.Int
	size    int // of the modulus, in bytes
	m       []uint
	negInv  uint   // -1/M modulo L, in its low bits
	high    *table // of L^n: folds the high half of a product onto the low half
}

// NewRing returns the ring of a big-endian modulus: odd, with its top bit set,
// and 256 to 1024 bytes long in multiples of 32.
func NewRing(m []byte) (*Ring, error) {
	if len(m) < minBytes || len(m) > maxBytes || len(m)%32 != 0 || m[0]&0x80 == 0 || m[len(m)-1]&1 == 0 {
		return nil, errors.New("the modulus must be odd, and a multiple of 256 bits from 2048 to 8192")
	}
	// An odd count leaves a place in the last pair for Montgomery's multiplier.
	n := (8*len(m)+headroom+limbBits-1)/limbBits | 1
	r := &Ring{modulus: new(big.Int).SetBytes(m), size: len(m), m: make([]uint, n)}
	loadLimbs(r.m, m)
	r.negInv = uint(negInverse(uint64(r.m[0])))
	r.high = r.newTable(new(big.Int).Lsh(big.NewInt(1), uint(n*limbBits)))
	return r, nil
}

// limbs returns x·L^power mod M.
func (r *Ring) limbs(x *big.Int, power int) []uint {
	x = new(big.Int).Lsh(x, uint(power*limbBits))
	z := make([]uint, len(r.m))
	loadLimbs(z, x.Mod(x, r.modulus).FillBytes(make([]byte, r.size)))
	return z
}

// A table multiplies by one constant k modulo M at the cost of a reduction
// alone. Its n+1 rows are k·L^i mod M for each i below n, and then M.
type table struct {
	columns  []pair   // in turn; b is of an even row and a of the next
	unwanted []double // the sum of a·b in each column
}

func (r *Ring) newTable(k *big.Int) *table {
	n := len(r.m)
	height := (n + 1) / 2
	t := &table{columns: make([]pair, n*height), unwanted: make([]double, n)}

	var quotient big.Int
	power, be := new(big.Int).Mod(k, r.modulus), make([]byte, r.size)
	nextRow := func(z []uint) {
		loadLimbs(z, power.FillBytes(be))
		quotient.QuoRem(power.Lsh(power, limbBits), r.modulus, power)
	}
	even, odd := make([]uint, n), make([]uint, n)
	for i := range height {
		nextRow(even)
		nextRow(odd)
		if i == height-1 {
			odd = r.m
		}
		for j := range n {
			t.columns[j*height+i] = pair{odd[j], even[j]}
			t.unwanted[j] = t.unwanted[j].mulAdd(odd[j], even[j])
		}
	}
	return t
}

// scale sets z to (k·x + low)/L modulo M, where t is the table of k. The result
// is below (n+1)·M + low/L. z may be x or low.
func (r *Ring) scale(z []uint, t *table, x, low []uint, spare []pair) {
	if n := len(r.m); hasRingAssembly && n == asmLimbs {
		ringScale(&z[:n][0], &x[:n][0], &low[:n][0], &t.columns[0], &t.unwanted[0], r.m[0], r.negInv)
	} else {
		r.scalePortable(z, t, x, low, spare)
	}
}

func (r *Ring) scalePortable(z []uint, t *table, x, low []uint, spare []pair) {
	n := len(r.m)
	z, x, low = z[:n], x[:n], low[:n]
	pairs, columns, unwanted := spare[:(n+1)/2], t.columns, t.unwanted[:n]
	last := len(pairs) - 1

	var own double
	for i := range last {
		pairs[i] = pair{x[2*i], x[2*i+1]}
		own = own.mulAdd(x[2*i], x[2*i+1])
	}

	// The last pair gains the multiple of M that clears the lowest column.
	pairs[last] = pair{x[n-1], 0}
	d := single(low[0]).sub(own).sub(unwanted[0]).crossed(pairs, columns)
	lowest, _ := d.next()
	u := lowest * r.negInv & limbMask
	_, d = d.mulAdd(u, r.m[0]).next()
	pairs[last].b, own = u, own.mulAdd(x[n-1], u)

	for j := 1; j < n; j++ {
		columns = columns[len(pairs):]
		z[j-1], d = d.add(single(low[j]).sub(own).sub(unwanted[j])).crossed(pairs, columns).next()
	}
	z[n-1], _ = d.next()
}

// reduce sets z to wide/L modulo M, for the 2n limbs of a product.
func (r *Ring) reduce(z, wide []uint, spare []pair) {
	r.scale(z, r.high, wide[len(r.m):], wide, spare)
}

// shrink sets z to z/L modulo M. The result is below M + z/L.
func (r *Ring) shrink(z []uint) {
	z = z[:len(r.m)]
	u := z[0] * r.negInv & limbMask
	_, d := single(z[0]).mulAdd(u, r.m[0]).next()
	for j := 1; j < len(z); j++ {
		z[j-1], d = d.add(single(z[j])).mulAdd(u, r.m[j]).next()
	}
	z[len(z)-1], _ = d.next()
}
