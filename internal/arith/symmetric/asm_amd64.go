//go:build !purego

package symmetric

import "golang.org/x/sys/cpu"

var (
	hasAVX2        = cpu.X86.HasAVX2
	hasSipAssembly = hasAVX2
)

//go:noescape
func chachaBlocks(dst *[chachaSize]byte, key *[32]byte, counter uint64)

//go:noescape
func blakeBlock(h *[8]uint64, block *[128]byte, count, last uint64)
