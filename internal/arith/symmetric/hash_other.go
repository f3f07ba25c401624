//go:build !(amd64 || arm64) || purego

package symmetric

const hasHashAssembly = false

func blakeBlock(_ *[8]uint64, _ *[128]byte, _, _ uint64) { panic("unreachable") }
func sipSums(*uint64, *SipKey, int, *Short)              { panic("unreachable") }
func sipDerive(_, _ *SipKey, _ int, _ *Short)            { panic("unreachable") }
func sipBits(*byte, *SipKey, int, *Short)                { panic("unreachable") }
