package arith

import (
	"bytes"
	"math/big"
	"slices"
	"testing"
)

func TestFieldAssemblyMatchesPortable(t *testing.T) {
	if !hasFieldAssembly {
		t.Skip("this build or processor runs only the portable code")
	}
	s := newSource(8)
	for _, p := range s.moduli(32, 60) {
		f := mustField(t, p)
		for i := range 200 {
			be := s.bytes(32 * (1 + i%8))
			if i < 8 {
				be = bytes.Repeat([]byte{0xff}, len(be))
			}
			var got, want [4]column
			fieldDots(&got, &be[0], len(be), &f.powers)
			if f.dots(&want, be); got != want {
				t.Fatalf("modulo %x, the columns of %x are %x, want %x", p, be, got, want)
			}

			coeffs := make([]Elem, 1+i%16)
			for j := range coeffs {
				coeffs[j] = rawElem(s.below(p))
			}
			y, lead := rawElem(s.below(p)), rawElem(s.below(p))
			sum := lead
			if fieldHorner(f, &coeffs[0], len(coeffs), &y, &sum); sum != f.horner(coeffs, y, lead) {
				t.Fatalf("modulo %x, %x under %x at %x is not %x", p, coeffs, lead, y, sum)
			}
		}
	}
}

// The assembly may decline an unusual pair, but not a typical one: the portable code
// would then hide its mistakes.
func TestJacobiAssemblyMatchesPortable(t *testing.T) {
	if !hasFieldAssembly {
		t.Skip("this build or processor runs only the portable code")
	}
	s := newSource(9)
	for i := range uint64(60_000) {
		draw, typical := s.bytes, i%2 == 0
		if typical {
			draw = s.uniform
		}
		x, y, flips := rawElem(new(big.Int).SetBytes(draw(1+s.IntN(32)))), rawElem(oddModulus(draw(32))), i&2
		x.w0 |= 1
		if got, want := fieldJacobi(&x, &y, flips), jacobi(x, y, flips); got != want && (got != 0 || typical) {
			t.Fatalf("(%x|%x) = %d, want %d", x, y, got, want)
		}
	}
}

func TestRingAssemblyMatchesPortable(t *testing.T) {
	if !hasRingAssembly {
		t.Skip("this build or processor runs only the portable code")
	}
	s := newSource(10)
	draw := func(largest bool) []uint {
		x, kind := make([]uint, asmLimbs), s.IntN(3)
		for i := range x {
			if x[i] = [...]uint{s.Uint(), 0, limbMask}[s.IntN(kind+1)] & limbMask; largest {
				x[i] = limbMask
			}
		}
		return x
	}
	for _, m := range s.moduli(minBytes, 20) {
		r, err := NewRing(m.Bytes())
		if err != nil || len(r.m) != asmLimbs {
			t.Fatalf("the default modulus does not have the assembly's size (%v)", err)
		}
		k, spare := r.newTable(s.below(m)), make([]pair, 2*asmLimbs)
		for i := range 100 {
			x, y := draw(i == 0), draw(i == 0)
			got, want := make([]uint, 2*asmLimbs+1), make([]uint, 2*asmLimbs+1)
			mul(got, x, y, spare)
			if mulPortable(want, x, y, spare); !slices.Equal(got, want) {
				t.Fatalf("%x times %x = %x, want %x", x, y, got, want)
			}
			r.scalePortable(want, k, x, y, spare)
			z := [][]uint{got, x, y}[i%3]
			if r.scale(z, k, x, y, spare); !slices.Equal(z[:asmLimbs], want[:asmLimbs]) || !slices.Equal(got[asmLimbs:], want[asmLimbs:]) {
				t.Fatalf("scaling %d modulo %x gave %x, want %x", i, m, z, want)
			}
		}
	}
}
