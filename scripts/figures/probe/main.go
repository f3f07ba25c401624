// Command probe does each operation of the ARM estimates between two calls of mark, for
// scripts/figures to trace. Its argument is whether to do ECDSA too. Standard input has, for each
// fleet, the identity and credential of a sender and then of a receiver, each after two bytes of
// length. Making them here would swamp the trace.
package main

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"log"
	"os"
	"runtime"
	"slices"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
)

// The trace is of the first thread.
func init() { runtime.LockOSThread() }

//go:noinline
func mark() {}

// trace does an operation once to fill its caches, and once between marks.
func trace(operation func(run int)) {
	operation(0)
	mark()
	operation(1)
	mark()
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func readItem(in *bytes.Buffer) []byte { return in.Next(int(binary.BigEndian.Uint16(in.Next(2)))) }

func readKeys(in *bytes.Buffer) (*pseudonym.Keys, pseudonym.Params) {
	id, err := pseudonym.ParseIdentity(readItem(in))
	check(err)
	c, err := id.ParseCredential(readItem(in))
	check(err)
	keys, err := pseudonym.NewKeys(c)
	check(err)
	return keys, id.Params()
}

func main() {
	var in bytes.Buffer
	_, err := in.ReadFrom(os.Stdin)
	check(err)
	payload := make([]byte, 200)
	for in.Len() > 0 {
		sender, p := readKeys(&in)
		receiver, _ := readKeys(&in)
		now, frames := p.PeriodStart(sender.Period()), [2][]byte{make([]byte, 0, 1024), make([]byte, 0, 1024)}
		v := pseudonym.NewVerifier(p, func(pseudonym.Period) (*pseudonym.Keys, *pseudonym.Index) { return receiver, nil })
		trace(func(run int) {
			frames[run], _, err = frame.Seal(frames[run], sender, 0x20, payload, now, pseudonym.Nonce{byte(run)})
			check(err)
		})
		trace(func(run int) {
			if _, reason := frame.Open(v, frames[run], now); reason != pseudonym.Accepted {
				log.Fatalf("a frame was dropped as %q", reason)
			}
		})
	}
	if !slices.Contains(os.Args, "true") {
		return
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	var signature []byte
	trace(func(int) {
		digest := sha256.Sum256(payload)
		signature, err = ecdsa.SignASN1(rand.Reader, key, digest[:])
		check(err)
	})
	trace(func(int) {
		if digest := sha256.Sum256(payload); !ecdsa.VerifyASN1(&key.PublicKey, digest[:], signature) {
			log.Fatal("an ECDSA signature did not verify")
		}
	})
}
