//go:build !purego

package symmetric

import "golang.org/x/sys/cpu"

var (
	hasHashAssembly, hasChaChaAssembly = cpu.X86.HasAVX2, cpu.X86.HasAVX2

	// The processors from before VBMI2 lower their clock while they run AVX-512.
	useAVX512 = cpu.X86.HasAVX512DQ && cpu.X86.HasAVX512VBMI2

	// On AMD's family 26, Zen 5, a vector addition or XOR takes two cycles. BLAKE2b is
	// one long chain of them, and so is quicker there in ordinary registers.
	slowVectors = cpuFamily() == 26
)

func cpuFamily() uint32 {
	s := cpuSignature()
	return s>>8&0xf + s>>20&0xff
}

// cpuSignature returns EAX of CPUID's leaf 1.
func cpuSignature() uint32

// blakeBlock compresses a block into h. count is the message's bytes so far, and last is all ones or zero.
func blakeBlock(h *[8]uint64, block *[128]byte, count, last uint64) {
	if slowVectors {
		blakeBlockScalar(h, block, count, last)
	} else {
		blakeBlockAVX2(h, block, count, last)
	}
}

// wideGroup is how many keys the AVX-512 code takes at a time.
const wideGroup = 32

func sipDerive(dst, keys *SipKey, count int, m *Short) {
	if useAVX512 && count%wideGroup == 0 {
		sipDeriveAVX512(dst, keys, count, m)
	} else {
		sipDeriveAVX2(dst, keys, count, m)
	}
}

func sipBits(dst *byte, keys *SipKey, count int, m *Short) {
	if useAVX512 && count%wideGroup == 0 {
		sipBitsAVX512(dst, keys, count, m)
	} else {
		sipBitsAVX2(dst, keys, count, m)
	}
}

//go:noescape
func chachaBlocks(dst *[chachaSize]byte, key *[32]byte, counter uint64)

//go:noescape
func blakeBlockAVX2(h *[8]uint64, block *[128]byte, count, last uint64)

//go:noescape
func blakeBlockScalar(h *[8]uint64, block *[128]byte, count, last uint64)

// In each of these, count is a positive multiple of group, or for AVX-512 of wideGroup.

//go:noescape
func sipSums(dst *uint64, keys *SipKey, count int, m *Short)

//go:noescape
func sipDeriveAVX2(dst, keys *SipKey, count int, m *Short)

//go:noescape
func sipDeriveAVX512(dst, keys *SipKey, count int, m *Short)

//go:noescape
func sipBitsAVX2(dst *byte, keys *SipKey, count int, m *Short)

//go:noescape
func sipBitsAVX512(dst *byte, keys *SipKey, count int, m *Short)
