package pseudonym

import (
	"encoding/binary"

	"golang.org/x/crypto/blake2b"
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

func (t tagScheme) mask() uint32 { return 1<<t.bits - 1 }

// tag returns the right tag under one k_j.
func (t tagScheme) tag(senderKey *sipKey, d *digest) uint32 {
	return uint32(senderKey.sum64(d[:t.digestSize])) & t.mask()
}

// read returns tag j. Tags are packed from the least significant bit of the first byte.
func (t tagScheme) read(tags []byte, j int) uint32 {
	at := uint(j * t.bits)
	return binary.LittleEndian.Uint32(tags[at/32*4:]) >> (at % 32) & t.mask()
}

// write fills in every tag.
func (t tagScheme) write(tags []byte, senderKeys []sipKey, d *digest) {
	for j := 0; len(tags) > 0; tags = tags[4:] {
		var word uint32
		for shift := 0; shift < 32; shift, j = shift+t.bits, j+1 {
			word |= t.tag(&senderKeys[j], d) << shift
		}
		binary.LittleEndian.PutUint32(tags, word)
	}
}

// difference is zero if tag j is right for a handle, given K_j.
func (t tagScheme) difference(tags []byte, j int, tagKey *sipKey, h *handle, d *digest) uint32 {
	key := h.senderKey(tagKey)
	return t.tag(&key, d) ^ t.read(tags, j)
}

// A handle names one vehicle in one period: its link, then its masked serial.
type handle [handleSize]byte

func (h *handle) link() link { return link(h[:linkSize]) }

// senderKey returns k_j, given K_j.
func (h *handle) senderKey(tagKey *sipKey) sipKey { return tagKey.sum128(h[:]) }

// A digest is D, which the tags authenticate.
type digest [32]byte

// digest covers the PSID, payload, tick and nonce through eno.
func (s *Sealed) digest(eno *Eno) digest {
	var buf [len(Eno{}) + maxResidueSize + markSize + handleSize]byte
	in := append(append(append(append(buf[:0], eno[:]...), s.Residue...), s.Mark...), s.Handle...)
	return blake2b.Sum256(in)
}
