package pseudonym

import (
	"math/big"
	"slices"

	"github.com/v2vauth/obud/internal/arith/symmetric"
)

// A poly is a polynomial in y over Z_M, constant term first.
type poly []*big.Int

// draw derives elements of Z_M from a key, each with a bias under 2⁻¹²⁸. They are
// left unreduced, since whatever is made of them is reduced.
func (is *Issuer) draw(key Secret, count int) []*big.Int {
	size := is.drawSize()
	stream := make([]byte, count*size)
	symmetric.Expand(stream, (*[32]byte)(&key))
	elems, values := make([]*big.Int, count), make([]big.Int, count)
	for i := range elems {
		elems[i] = values[i].SetBytes(stream[i*size:][:size])
	}
	return elems
}

func (is *Issuer) drawSize() int { return is.params.modulusSize() + 16 }

// powers returns x⁰ up to x to the degree of G in x.
func (is *Issuer) powers(x *big.Int) []*big.Int {
	powers := []*big.Int{big.NewInt(1)}
	for i := range is.params.DegreeX {
		next := new(big.Int).Mul(powers[i], x)
		powers = append(powers, next.Mod(next, is.modulus))
	}
	return powers
}

// polynomials returns a period's G, as the coefficient of each power of x, and
// its K, which is empty in the basic profile.
func (is *Issuer) polynomials(n Period) (g []poly, k poly) {
	p := is.params
	terms := is.draw(is.secret("G", be64(n)), (p.DegreeX+1)*(p.DegreeY+1))
	g = slices.Collect(slices.Chunk(poly(terms), p.DegreeY+1))
	if p.Profile.hasK() {
		k = is.draw(is.secret("K", be64(n)), p.shareTerms())
	}
	return g, k
}

// share returns G(tid, y)² − K(y).
func (is *Issuer) share(g []poly, k poly, tidPowers []*big.Int) poly {
	var product, sum, quotient big.Int
	reduced := func() *big.Int {
		quotient.DivMod(&sum, is.modulus, &product)
		sum.SetInt64(0)
		return new(big.Int).Set(&product)
	}
	root := make(poly, is.params.DegreeY+1)
	for j := range root {
		for i, power := range tidPowers {
			sum.Add(&sum, product.Mul(g[i][j], power))
		}
		root[j] = reduced()
	}
	share := make(poly, is.params.shareTerms())
	for n := range share {
		for i := n/2 + 1; i <= min(n, len(root)-1); i++ {
			sum.Add(&sum, product.Mul(root[i], root[n-i]))
		}
		sum.Lsh(&sum, 1)
		if n%2 == 0 {
			sum.Add(&sum, product.Mul(root[n/2], root[n/2]))
		}
		if k != nil {
			sum.Sub(&sum, k[n])
		}
		share[n] = reduced()
	}
	return share
}

// at returns f(y) modulo m.
func (f poly) at(y, m *big.Int) *big.Int {
	sum := new(big.Int)
	for _, term := range slices.Backward(f) {
		sum.Mod(sum.Add(sum.Mul(sum, y), term), m)
	}
	return sum
}
