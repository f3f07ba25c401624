package symmetric

import (
	"encoding/binary"

	"golang.org/x/crypto/blake2b"
)

// blakeIV is also read by the assembly.
var blakeIV = [8]uint64{
	0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b, 0xa54ff53a5f1d36f1,
	0x510e527fade682d1, 0x9b05688c2b3e6c1f, 0x1f83d9abfb41bd6b, 0x5be0cd19137e2179,
}

// Blake256 returns a message's unkeyed BLAKE2b-256. The library has no assembly for
// arm64, and its AVX2 code waits on permutations that ours overlaps with other work.
func Blake256(msg []byte) (sum [32]byte) {
	if !hasHashAssembly {
		return blake2b.Sum256(msg)
	}
	h, count := blakeIV, uint64(0)
	h[0] ^= 1<<24 | 1<<16 | uint64(len(sum)) // depth, fanout and size
	for ; len(msg) > blake2b.BlockSize; msg = msg[blake2b.BlockSize:] {
		count += blake2b.BlockSize
		blakeBlock(&h, (*[blake2b.BlockSize]byte)(msg), count, 0)
	}
	var last [blake2b.BlockSize]byte
	blakeBlock(&h, &last, count+uint64(copy(last[:], msg)), 1<<64-1)
	for i := range len(sum) / 8 {
		binary.LittleEndian.PutUint64(sum[8*i:], h[i])
	}
	return sum
}
