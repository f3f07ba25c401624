package keystore

import (
	"bytes"
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"slices"

	"golang.org/x/crypto/blake2b"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/v2vauth/obud/internal/atomicfile"
)

var errOtherKey = errors.New("under a key that this keystore's `key` file does not hold")

const keyIDSize = 8

// A fileKey is a Key that is ready for use.
type fileKey struct {
	id   []byte
	aead cipher.AEAD
}

func newFileKey(key Key) *fileKey {
	sum := blake2b.Sum256(append([]byte("obud keystore key id\x00"), key[:]...))
	aead, _ := chacha20poly1305.NewX(key[:]) // fails only on a key of another size
	return &fileKey{sum[:keyIDSize], aead}
}

// A keySet says how files are read and written. It is replaced whole, and the
// zero value is a keystore without encryption.
type keySet struct {
	locked error      // why the keys are not known
	all    []*fileKey // every key since Unlock, so that a reader can overlap a conversion
	write  *fileKey   // nil for no encryption

	stored keyFile
	done   bool // new files are written as Unlock's caller asked
}

func (k *keySet) wrap(name string, body []byte) atomicfile.File {
	if k.write == nil || isKeyFile(name) {
		return wrap(name, body)
	}
	nonce := make([]byte, chacha20poly1305.NonceSizeX)
	rand.Read(nonce)
	return wrapAs(formatVersion|encryptedFlag, name, k.write.aead.Seal(slices.Concat(k.write.id, nonce), nonce, body, []byte(name)))
}

func (k *keySet) decrypt(name string, body []byte) ([]byte, *fileKey, error) {
	const head = keyIDSize + chacha20poly1305.NonceSizeX
	if len(body) < head {
		return nil, nil, ErrDamaged
	}
	key := k.find(body[:keyIDSize])
	if key == nil {
		return nil, nil, errOtherKey
	}
	plain, err := key.aead.Open([]byte{}, body[keyIDSize:head], body[head:], []byte(name))
	if err != nil {
		return nil, nil, ErrDamaged
	}
	return plain, key, nil
}

func (k *keySet) find(id []byte) *fileKey {
	if i := slices.IndexFunc(k.all, func(key *fileKey) bool { return bytes.Equal(key.id, id) }); i >= 0 {
		return k.all[i]
	}
	return nil
}
