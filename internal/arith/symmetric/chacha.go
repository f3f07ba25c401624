package symmetric

// Expand fills dst with the ChaCha20 key stream, for a nonce of zero, of a key that is
// used for nothing else.
func Expand(dst []byte, key *[32]byte) {
	if !hasChaChaAssembly {
		expand(dst, key)
		return
	}
	var counter uint64
	for ; len(dst) >= chachaSize; dst, counter = dst[chachaSize:], counter+chachaSize/64 {
		chachaBlocks((*[chachaSize]byte)(dst), key, counter)
	}
	if len(dst) > 0 {
		var last [chachaSize]byte
		chachaBlocks(&last, key, counter)
		copy(dst, last[:])
	}
}

// chachaSize is how much the assembly makes at a time.
const chachaSize = 256
