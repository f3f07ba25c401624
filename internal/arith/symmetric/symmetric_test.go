package symmetric

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/crypto/blake2b"
	"golang.org/x/crypto/chacha20"
)

func fill(random *rand.ChaCha8, b []byte) { _, _ = random.Read(b) } // it never fails

func randomKeys(random *rand.ChaCha8, n int) []SipKey {
	keys := make([]SipKey, n)
	for i := range keys {
		fill(random, keys[i][:])
	}
	return keys
}

// The library, one key at a time, is the reference for both the assembly and the portable
// code. Each result has a spare element, which must stay zero.
func TestManyKeysMatchOneAtATime(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	for size := range 40 {
		for _, n := range []int{0, 1, 4, 7, 8, 9, 16, 31, 32, 256, 288, 1024} {
			keys, msg := randomKeys(random, n), make([]byte, size)
			fill(random, msg)
			m := NewShort(msg)
			sums, derived, bits := make([]uint64, n+1), make([]SipKey, n+1), make([]byte, n/8+1)
			for i := range keys {
				sums[i], derived[i] = keys[i].Sum64(msg), keys[i].Sum128(msg)
				bits[i/8] |= byte(sums[i]&1) << (i % 8)
			}
			for name, code := range map[string]struct {
				sums   func([]uint64, []SipKey)
				derive func(_, _ []SipKey)
				bits   func([]byte, []SipKey)
			}{"chosen": {m.Sums, m.Derive, m.Bits}, "portable": {m.sums, m.derive, m.bits}} {
				gotSums, gotDerived, gotBits := make([]uint64, n+1), make([]SipKey, n+1), make([]byte, n/8+1)
				code.sums(gotSums, keys)
				code.derive(gotDerived, keys)
				if !slices.Equal(gotSums, sums) || !slices.Equal(gotDerived, derived) {
					t.Fatalf("the %s code's hashes of %d bytes under %d keys are wrong", name, size, n)
				}
				if n == 0 || n%8 != 0 || size/8 != 1 {
					continue
				}
				if code.bits(gotBits[:n/8], keys); !bytes.Equal(gotBits, bits) {
					t.Fatalf("the %s code's bits of %d bytes under %d keys are %x, want %x", name, size, n, gotBits, bits)
				}
			}
		}
	}
}

func TestWrongLengthsPanic(t *testing.T) {
	m, keys := NewShort(make([]byte, 15)), make([]SipKey, 16)
	for name, call := range map[string]func(){
		"NewShort":         func() { NewShort(make([]byte, 40)) },
		"Sums":             func() { m.Sums(make([]uint64, 15), keys) },
		"Derive":           func() { m.Derive(make([]SipKey, 15), keys) },
		"Bits of 16 bytes": func() { new(NewShort(make([]byte, 16))).Bits(make([]byte, 2), keys) },
		"Bits":             func() { m.Bits(make([]byte, 1), keys) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if recover() == nil {
					t.Error("it went ahead")
				}
			}()
			call()
		})
	}
}

func TestExpandMatchesTheLibrary(t *testing.T) {
	random := rand.NewChaCha8([32]byte{2})
	for size := 0; size < 20_000; size += 1 + size/300*97 {
		var key [32]byte
		fill(random, key[:])
		got := make([]byte, size+1)
		fill(random, got)
		want := slices.Clone(got)
		Expand(got[:size], &key)
		library, err := chacha20.NewUnauthenticatedCipher(key[:], make([]byte, chacha20.NonceSize))
		if err != nil {
			t.Fatal(err)
		}
		if library.XORKeyStream(want[:size], make([]byte, size)); !bytes.Equal(got, want) {
			t.Fatalf("%d bytes from %x are %x, want %x", size, key, got, want)
		}
	}
}

func TestBlake256MatchesTheLibrary(t *testing.T) {
	random := rand.NewChaCha8([32]byte{3})
	for size := range 2400 {
		msg := make([]byte, size)
		fill(random, msg)
		if got, want := Blake256(msg), blake2b.Sum256(msg); got != want {
			t.Fatalf("the hash of %x is %x, want %x", msg, got, want)
		}
	}
}

func BenchmarkPrimitives(b *testing.B) {
	keys, out := randomKeys(rand.NewChaCha8([32]byte{}), 256), make([]byte, 256)
	m, derived := NewShort(out[:15]), make([]SipKey, 32)
	for _, c := range []struct {
		name string
		op   func()
	}{
		{"Bits256", func() { m.Bits(out[:32], keys) }},
		{"Bits256/portable", func() { m.bits(out[:32], keys) }},
		{"Derive32", func() { m.Derive(derived, keys[:32]) }},
		{"Derive32/portable", func() { m.derive(derived, keys[:32]) }},
		{"Expand256", func() { Expand(out, new([32]byte)) }},
		{"Expand256/portable", func() { expand(out, new([32]byte)) }},
		{"Blake256", func() { Blake256(out) }},
		{"Blake256/library", func() { blake2b.Sum256(out) }},
	} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				c.op()
			}
		})
	}
}
