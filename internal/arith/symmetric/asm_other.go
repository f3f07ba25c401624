//go:build !amd64 || purego

package symmetric

const hasAVX2 = false

func chachaBlocks(*[chachaSize]byte, *[32]byte, uint64)  { panic("unreachable") }
func blakeBlock(_ *[8]uint64, _ *[128]byte, _, _ uint64) { panic("unreachable") }
