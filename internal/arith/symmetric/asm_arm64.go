//go:build !purego

package symmetric

// The assembly needs nothing beyond ARMv8.0.
const hasHashAssembly = true

// blakeBlock compresses a block into h. count is the message's bytes so far, and last is all ones or zero.
//
//go:noescape
func blakeBlock(h *[8]uint64, block *[128]byte, count, last uint64)

// In each of these, count is a positive multiple of group.

//go:noescape
func sipSums(dst *uint64, keys *SipKey, count int, m *Short)

//go:noescape
func sipDerive(dst, keys *SipKey, count int, m *Short)

//go:noescape
func sipBits(dst *byte, keys *SipKey, count int, m *Short)
