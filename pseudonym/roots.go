package pseudonym

import (
	"math/big"
	"slices"

	"github.com/v2vauth/obud/internal/arith"
)

// A rootFinder solves polynomials modulo one prime, by Cantor and Zassenhaus's
// method. Its polynomials have the constant term first and no leading zero.
type rootFinder struct {
	*arith.Field
	p *big.Int
}

// roots returns the distinct roots of a polynomial that is not zero.
func (f rootFinder) roots(a []arith.Elem) []arith.Elem {
	if a = f.monic(a); len(a) < 2 {
		return nil
	}
	// x^p − x is the product of every linear factor.
	x := []arith.Elem{{}, f.one()}
	return f.split(f.gcd(a, f.sub(f.power(x, f.p, a), x)), arith.Elem{})
}

// split returns the roots of a monic product of distinct linear factors. For
// half of all shifts, (x+shift)^((p−1)/2) − 1 has one of two roots and not the other.
func (f rootFinder) split(a []arith.Elem, shift arith.Elem) []arith.Elem {
	switch len(a) {
	case 0, 1:
		return nil
	case 2:
		return []arith.Elem{f.Sub(arith.Elem{}, a[0])}
	}
	half, one := new(big.Int).Rsh(f.p, 1), f.one()
	for {
		shift = f.Add(shift, one)
		factor := f.gcd(a, f.sub(f.power([]arith.Elem{shift, one}, half, a), []arith.Elem{one}))
		if len(factor) > 1 && len(factor) < len(a) {
			other, _ := f.divide(slices.Clone(a), factor)
			return append(f.split(factor, shift), f.split(other, shift)...)
		}
	}
}

func (f rootFinder) one() arith.Elem { return f.Reduce([]byte{1}) }

func trim(a []arith.Elem) []arith.Elem {
	for len(a) > 0 && a[len(a)-1] == (arith.Elem{}) {
		a = a[:len(a)-1]
	}
	return a
}

func (f rootFinder) monic(a []arith.Elem) []arith.Elem {
	if a = slices.Clone(trim(a)); len(a) == 0 {
		return nil
	}
	lead := f.Bytes(a[len(a)-1])
	inverse := f.Reduce(new(big.Int).ModInverse(new(big.Int).SetBytes(lead[:]), f.p).Bytes())
	for i := range a {
		a[i] = f.Mul(a[i], inverse)
	}
	return a
}

func (f rootFinder) sub(a, b []arith.Elem) []arith.Elem {
	diff := make([]arith.Elem, max(len(a), len(b)))
	copy(diff, a)
	for i := range b {
		diff[i] = f.Sub(diff[i], b[i])
	}
	return trim(diff)
}

func (f rootFinder) mul(a, b []arith.Elem) []arith.Elem {
	product := make([]arith.Elem, len(a)+len(b))
	for i := range a {
		for j := range b {
			product[i+j] = f.Add(product[i+j], f.Mul(a[i], b[j]))
		}
	}
	return trim(product)
}

// divide divides by a monic m, and puts both results in a's memory.
func (f rootFinder) divide(a, m []arith.Elem) (quotient, remainder []arith.Elem) {
	degree := len(m) - 1
	if len(a) <= degree {
		return nil, a
	}
	for i := len(a) - 1; i >= degree; i-- {
		for j := range degree {
			a[i-degree+j] = f.Sub(a[i-degree+j], f.Mul(a[i], m[j]))
		}
	}
	return a[degree:], trim(a[:degree])
}

func (f rootFinder) power(base []arith.Elem, e *big.Int, m []arith.Elem) []arith.Elem {
	result := []arith.Elem{f.one()}
	for i := e.BitLen() - 1; i >= 0; i-- {
		result = f.mul(result, result)
		if e.Bit(i) == 1 {
			result = f.mul(result, base)
		}
		_, result = f.divide(result, m)
	}
	return result
}

// gcd takes a monic a, and its result is monic.
func (f rootFinder) gcd(a, b []arith.Elem) []arith.Elem {
	for len(b) > 0 {
		b = f.monic(b)
		_, remainder := f.divide(slices.Clone(a), b)
		a, b = b, remainder
	}
	return a
}
