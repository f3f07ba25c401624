package bench

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"time"
)

// signatures is the size of a batch that takes about as long as one of frames.
const signatures = 16

// A signer is the baseline: one key, and none of the certificates or parsing
// that IEEE 1609.2 adds.
type signer struct {
	key          *ecdsa.PrivateKey
	sign, verify timer
}

func newSigner() (*signer, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	return &signer{key: key}, err
}

func (s *signer) round() error {
	var signed [signatures][]byte
	payloads := randomPayloads(signatures)
	err := s.sign.batch(signatures, func(i int) (err error) {
		digest := sha256.Sum256(payloads[i])
		signed[i], err = ecdsa.SignASN1(rand.Reader, s.key, digest[:])
		return err
	})
	if err != nil {
		return err
	}
	return s.verify.batch(signatures, func(i int) error {
		if digest := sha256.Sum256(payloads[i]); !ecdsa.VerifyASN1(&s.key.PublicKey, digest[:], signed[i]) {
			return errors.New("an ECDSA signature did not verify")
		}
		return nil
	})
}

// AddOpenSSL fills in what `openssl speed ecdsap256` measures, which takes two
// seconds. If there is no openssl, the error wraps exec.ErrNotFound.
func AddOpenSSL(ctx context.Context, results []Result) error {
	ctx, cancel := context.WithTimeout(ctx, 6*time.Second)
	defer cancel()
	cmd := exec.CommandContext(ctx, "openssl", "speed", "-mr", "-seconds", "1", "ecdsap256")
	cmd.WaitDelay = time.Second
	out, err := cmd.Output()
	if err != nil {
		return fmt.Errorf("run openssl speed: %w", err)
	}
	sign, verify, err := parseOpenSSL(string(out))
	for i := range results {
		results[i].OpenSSLSign, results[i].OpenSSLVerify = sign, verify
	}
	return err
}

// parseOpenSSL reads the line "+F4:index:bits:signatures/s:verifications/s",
// and returns nanoseconds.
func parseOpenSSL(out string) (sign, verify int64, err error) {
	nanoseconds := func(field string) int64 {
		if rate, err := strconv.ParseFloat(field, 64); err == nil && rate >= 0.01 && rate <= 1e9 {
			return int64(1e9 / rate)
		}
		return 0
	}
	for line := range strings.Lines(out) {
		if f := strings.Split(strings.TrimSpace(line), ":"); len(f) == 5 && f[0] == "+F4" && f[2] == "256" {
			if sign, verify = nanoseconds(f[3]), nanoseconds(f[4]); sign > 0 && verify > 0 {
				return sign, verify, nil
			}
		}
	}
	return 0, 0, errors.New("openssl speed printed no rates for ecdsap256")
}
