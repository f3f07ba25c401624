//go:build !(amd64 || arm64) || purego

package arith

const hasRingAssembly = false

func ringMul(_, _, _ *uint)                                  { panic("unreachable") }
func ringScale(_, _, _ *uint, _ *pair, _ *double, _, _ uint) { panic("unreachable") }
