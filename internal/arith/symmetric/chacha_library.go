//go:build !purego

package symmetric

import "golang.org/x/crypto/chacha20"

func expand(dst []byte, key *[32]byte) {
	var nonce [chacha20.NonceSize]byte
	stream, err := chacha20.NewUnauthenticatedCipher(key[:], nonce[:])
	if err != nil {
		panic(err) // the sizes are constants
	}
	clear(dst)
	stream.XORKeyStream(dst, dst)
}
