//go:build !amd64 || purego

package arith

const hasFieldAssembly = false

func fieldDots(*[4]column, *byte, int, *[4][chunkWords]uint64) { panic("unreachable") }
func fieldHorner(_ *Field, _ *Elem, _ int, _, _ *Elem)         { panic("unreachable") }
func fieldJacobi(_, _ *Elem, _ uint64) int                     { panic("unreachable") }
