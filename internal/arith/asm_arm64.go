//go:build !purego

package arith

// The assembly needs nothing beyond ARMv8.0.
const hasRingAssembly = true
