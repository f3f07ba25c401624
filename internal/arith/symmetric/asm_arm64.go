//go:build !purego

package symmetric

// The assembly needs nothing beyond ARMv8.0.
const hasHashAssembly = true
