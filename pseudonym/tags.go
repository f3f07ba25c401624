package pseudonym

import (
	"encoding/binary"

	"github.com/v2vauth/obud/internal/arith/symmetric"
)

// A tagScheme is the shape of a fleet's multicast MAC. A period has some tag keys
// K_j, a frame has one tag for each, and a receiver can check only those whose
// keys it holds.
type tagScheme struct {
	keys, held int
	bits       int // in one tag; it divides 32
	digestSize int // how much of D the tags authenticate
}

const (
	v1TagKeys, v1HeldKeys = 16, 4

	// In version 2 a vehicle holds one key in Threshold.
	v2HeldKeys = 32
	maxTagKeys = v2HeldKeys * maxThreshold
)

// tags returns the scheme of the fleet's version. It is unused in profiles without tags.
func (p Params) tags() tagScheme {
	if p.Version() == 1 {
		return tagScheme{keys: v1TagKeys, held: v1HeldKeys, bits: 16, digestSize: 32}
	}
	// SipHash takes two blocks for 15 bytes, and five for 32.
	return tagScheme{keys: v2HeldKeys * p.Threshold, held: v2HeldKeys, bits: 1, digestSize: 15}
}

// TagKeys returns how many tag keys a period has, and how many of them a vehicle
// holds. Both are zero in a profile without tags.
func (p Params) TagKeys() (keys, held int) {
	if !p.Profile.hasTags() {
		return 0, 0
	}
	t := p.tags()
	return t.keys, t.held
}

// size is that of a frame's tags, in bytes.
func (t tagScheme) size() int { return t.keys * t.bits / 8 }

func (t tagScheme) mask() uint32 { return 1<<(t.bits&31) - 1 }

// read returns tag j. Tags are packed from the least significant bit of the first byte.
func (t tagScheme) read(tags []byte, j int) uint32 {
	at := uint(j * t.bits)
	return binary.LittleEndian.Uint32(tags[at/32*4:at/32*4+4]) >> (at % 32) & t.mask()
}

// write packs the tag under each of some k_j, which must fill dst.
func (t tagScheme) write(dst []byte, senderKeys []sipKey, d *digest) {
	m := symmetric.NewShort(d[:t.digestSize])
	if t.bits == 1 {
		m.Bits(dst, senderKeys)
		return
	}
	var sums [v1TagKeys]uint64
	m.Sums(sums[:], senderKeys)
	for i := range senderKeys {
		binary.LittleEndian.PutUint16(dst[2*i:], uint16(sums[i]))
	}
}

// check reports whether a frame's tags are right under the held k_j. It takes as long
// whichever are wrong.
func (t tagScheme) check(tags []byte, held []int, keys *heldKeys, d *digest) bool {
	var right [8]byte
	t.write(right[:t.held*t.bits/8], keys[:t.held], d)
	var found uint64
	for i, j := range held {
		found |= uint64(t.read(tags, j)) << (i * t.bits & 63)
	}
	return found^binary.LittleEndian.Uint64(right[:]) == 0
}

// A handle names one vehicle in one period: its link, then its masked serial.
type handle [handleSize]byte

func (h *handle) link() link { return link(h[:linkSize]) }

// deriveKeys sets dst to the k_j of some K_j.
func (h *handle) deriveKeys(dst, tagKeys []sipKey) {
	m := symmetric.NewShort(h[:])
	m.Derive(dst, tagKeys)
}

// A digest is D, which the tags authenticate.
type digest [32]byte

// digest covers the PSID, payload, tick and nonce through eno.
func (s *Sealed) digest(eno *Eno) digest {
	// Go clears a buffer on every call, so the default sizes do not get the one that the largest need.
	const rest = len(Eno{}) + markSize + handleSize
	in := make([]byte, 0, rest+minPrimes*primeSize)
	if len(s.Residue) > minPrimes*primeSize {
		in = make([]byte, 0, rest+maxResidueSize)
	}
	return symmetric.Blake256(append(append(append(append(in, eno[:]...), s.Residue...), s.Mark...), s.Handle...))
}
