//go:build !purego

package arith

import "golang.org/x/sys/cpu"

// Every processor with BMI2 also has LZCNT.
var (
	hasFieldAssembly = cpu.X86.HasBMI1 && cpu.X86.HasBMI2 && cpu.X86.HasADX
	hasRingAssembly  = cpu.X86.HasBMI2
)

// fieldDots is Field.dots, for a positive multiple of 32 bytes.
//
//go:noescape
func fieldDots(sums *[4]column, be *byte, size int, powers *[4][chunkWords]uint64)

// fieldHorner is Field.horner, for one coefficient or more.
//
//go:noescape
func fieldHorner(f *Field, coeffs *Elem, count int, y, sum *Elem)

// fieldJacobi is jacobi, but leaves that the rare pairs, for which it returns 0.
//
//go:noescape
func fieldJacobi(x, y *Elem, flips uint64) int
