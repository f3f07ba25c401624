//go:build !purego

package symmetric

import "golang.org/x/sys/cpu"

var hasHashAssembly, hasChaChaAssembly = cpu.X86.HasAVX2, cpu.X86.HasAVX2

//go:noescape
func chachaBlocks(dst *[chachaSize]byte, key *[32]byte, counter uint64)
