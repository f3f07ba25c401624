package keystore

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/internal/atomicfile"
)

// ErrDamaged is wrapped, with the file's path, when a file fails its checks.
var ErrDamaged = errors.New("the file is damaged")

var errNewer = errors.New("upgrade obud")

// Every version of the format is magic, version, body, checksum, within the same
// size, so that a newer file is never taken for a damaged one.
const (
	magic         = "OBUD"
	formatVersion = 1
	// encryptedFlag is added to the version. A build without encryption therefore
	// takes the file for a newer one, and leaves it alone.
	encryptedFlag = 0x80
	checksumSize  = 16
	maxFileSize   = 4 << 20
)

// checksum covers the name too, so that a file copied over another is noticed. It
// needs no key, so damage is never confused with a wrong key.
func checksum(name string, contents []byte) []byte {
	sum := blake2b.Sum256(slices.Concat([]byte(name), []byte{0}, contents))
	return sum[:checksumSize]
}

func wrap(name string, body []byte) atomicfile.File { return wrapAs(formatVersion, name, body) }

func wrapAs(version byte, name string, body []byte) atomicfile.File {
	contents := slices.Concat([]byte(magic), []byte{version}, body)
	return atomicfile.File{Name: name, Data: append(contents, checksum(name, contents)...)}
}

// unwrap checks a file and returns its body, still encrypted if it was.
func unwrap(name string, data []byte) ([]byte, error) {
	end := len(data) - checksumSize
	if end <= len(magic) || !bytes.HasPrefix(data, []byte(magic)) || !bytes.Equal(data[end:], checksum(name, data[:end])) {
		return nil, ErrDamaged
	}
	if v := data[len(magic)] &^ encryptedFlag; v != formatVersion {
		return nil, fmt.Errorf("its format is version %d and this obud reads version %d; %w", v, formatVersion, errNewer)
	}
	return data[len(magic)+1 : end], nil
}

// isEncrypted takes a file that unwrap has accepted.
func isEncrypted(data []byte) bool { return data[len(magic)]&encryptedFlag != 0 }
