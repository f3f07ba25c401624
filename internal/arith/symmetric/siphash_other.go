//go:build !(amd64 || arm64) || purego

package symmetric

const hasSipAssembly = false

func sipSums(*uint64, *SipKey, int, *Short)   { panic("unreachable") }
func sipDerive(_, _ *SipKey, _ int, _ *Short) { panic("unreachable") }
func sipBits(*byte, *SipKey, int, *Short)     { panic("unreachable") }
