//go:build (amd64 || arm64) && !purego

package symmetric

// In each of these, count is a positive multiple of group.

//go:noescape
func sipSums(dst *uint64, keys *SipKey, count int, m *Short)

//go:noescape
func sipDerive(dst, keys *SipKey, count int, m *Short)

//go:noescape
func sipBits(dst *byte, keys *SipKey, count int, m *Short)
