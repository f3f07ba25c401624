package keysource

import (
	"bytes"
	"context"
	"crypto/cipher"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/keystore"
)

const (
	keySize = chacha20poly1305.KeySize
	// maxSupplied bounds a key file, and each of a command's outputs.
	maxSupplied = 4 << 10
	sealContext = "obud keystore key"
)

// supplied seals under a key that a file or a command gives.
type supplied struct {
	kind, name string
	get        func(context.Context) ([]byte, error)
}

func (s supplied) Kind() string { return s.kind }

func (s supplied) cipher(ctx context.Context) (cipher.AEAD, error) {
	raw, err := s.get(ctx)
	if err == nil {
		raw, err = parseKey(raw)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.name, err)
	}
	return chacha20poly1305.NewX(raw)
}

func (s supplied) Seal(ctx context.Context, key keystore.Key) ([]byte, error) {
	aead, err := s.cipher(ctx)
	if err != nil {
		return nil, err
	}
	nonce := make([]byte, aead.NonceSize())
	rand.Read(nonce)
	return aead.Seal(nonce, nonce, key[:], []byte(sealContext)), nil
}

func (s supplied) Unseal(ctx context.Context, sealed []byte) (key keystore.Key, _ error) {
	aead, err := s.cipher(ctx)
	if err != nil {
		return key, err
	}
	if n := aead.NonceSize(); len(sealed) == n+len(key)+aead.Overhead() {
		if _, err := aead.Open(key[:0], sealed[:n], sealed[n:], []byte(sealContext)); err == nil {
			return key, nil
		}
	}
	return keystore.Key{}, fmt.Errorf("%s gives a different key from the one that the keystore was encrypted with", s.name)
}

// parseKey gives the same key however it was saved: in hexadecimal, in base64 or
// raw. No error quotes the input.
func parseKey(raw []byte) ([]byte, error) {
	const want = "a key is 32 random bytes: raw, as 64 hexadecimal digits, or in base64. `openssl rand -hex 32` makes one"
	var key []byte
	switch decoded, err := text.Decode(raw); {
	case len(raw) > maxSupplied:
		return nil, fmt.Errorf("it gives over %d bytes; %s", maxSupplied, want)
	case err == nil && isText(raw, decoded):
		if key = decodeKey(string(decoded)); len(bytes.TrimSpace(decoded)) == 0 {
			return nil, errors.New("it gives nothing; " + want)
		} else if len(key) != keySize {
			return nil, errors.New("it gives text that is not a key, and a password will not do; " + want)
		}
	case len(raw) >= keySize && len(bytes.Trim(raw[keySize:], "\r\n")) == 0:
		key = raw[:keySize]
	default:
		return nil, fmt.Errorf("it gives %d bytes; %s", len(raw), want)
	}
	if bytes.Count(key, key[:1]) == len(key) {
		return nil, errors.New("every byte of its key is the same, as when a board's key has not been programmed")
	}
	return key, nil
}

// isText is false for all but about one in 10^11 random keys. Decode alone would
// take them for Latin-1 or UTF-16.
func isText(raw, decoded []byte) bool {
	return !bytes.ContainsFunc(decoded, func(r rune) bool {
		return !unicode.IsGraphic(r) && !unicode.IsSpace(r) || r >= utf8.RuneSelf && !utf8.Valid(raw)
	})
}

func decodeKey(s string) []byte {
	s = strings.Trim(strings.Join(strings.Fields(s), ""), `"'`)
	if key, err := hex.DecodeString(strings.NewReplacer(":", "", "-", "").Replace(strings.TrimPrefix(strings.ToLower(s), "0x"))); err == nil {
		return key
	}
	key, err := base64.RawStdEncoding.Strict().DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimSuffix(s, "=")))
	if err != nil {
		return nil
	}
	return key
}

func readKeyFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, errors.New("it does not exist; put it back, or mount what holds it (a systemd credential exists only while the service runs)")
	case errors.Is(err, fs.ErrPermission):
		return nil, errors.New("permission denied; let the daemon's user read it, and run obud's commands with sudo")
	case err != nil:
		return nil, errors.Unwrap(err)
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxSupplied+1))
}

// runKeyCommand returns the standard output. When ctx ends it kills the program and
// its children. An error quotes the last line of the standard error, and neither
// the arguments nor the output.
func runKeyCommand(ctx context.Context, argv []string) ([]byte, error) {
	var stdout, stderr bounded
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = time.Second // for a child that stays behind with our pipe
	err := cmd.Run()
	switch {
	case err == nil, errors.Is(err, exec.ErrWaitDelay):
		return stdout.kept, nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	}
	said := strings.TrimSpace(string(stderr.kept))
	if said = said[strings.LastIndexByte(said, '\n')+1:]; said != "" {
		err = fmt.Errorf("%w: %s", err, text.Safe(said[:min(len(said), 200)]))
	}
	return nil, err
}

// bounded keeps one byte more than maxSupplied, and discards the rest.
type bounded struct{ kept []byte }

func (b *bounded) Write(p []byte) (int, error) {
	b.kept = append(b.kept, p[:min(len(p), maxSupplied+1-len(b.kept))]...)
	return len(p), nil
}
