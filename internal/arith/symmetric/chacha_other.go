//go:build !amd64 || purego

package symmetric

const hasChaChaAssembly = false

func chachaBlocks(*[chachaSize]byte, *[32]byte, uint64) { panic("unreachable") }
