package pseudonym

import (
	"crypto/subtle"
	"encoding/binary"

	"github.com/v2vauth/obud/internal/arith/symmetric"
	"github.com/v2vauth/obud/internal/format/fields"
)

// MaxSealed is the size of the largest sealed message, trailer included.
const MaxSealed = 2304

const (
	tickSize   = 5
	nonceSize  = 8
	markSize   = 8
	linkSize   = 8
	handleSize = linkSize + 4
	vnoSize    = 16

	headerSize     = tickSize + nonceSize
	footerSize     = vnoSize + 2 // vno, profile and version
	maxResidueSize = maxPrimes * primeSize

	// The last two bytes of a sealed message are profileBase plus the profile,
	// and versionBase plus the version.
	profileBase = 0xA0
	versionBase = 0xB0
)

// A Nonce makes each frame's eno unique. It must be random.
type Nonce [nonceSize]byte

// An Eno is the keyed hash of a message with its PSID, tick and nonce. It names
// one transmission, however the rest of the trailer is altered.
type Eno [32]byte

// Sealed is a sealed message cut into its fields, which point into it. Those
// that the profile lacks are empty.
type Sealed struct {
	Payload []byte
	// Tick is the field as it was sent. In version 2 only its period is true: see
	// [Issuer.TickOf] and [Verifier.SealedAt].
	Tick  Tick
	Nonce Nonce

	// The pseudonym. Handle is masked.
	Residue, Mark, Handle, Tags []byte

	Vno []byte
}

// Overhead is the size of the trailer that sealing adds to a payload.
func (p Params) Overhead() int {
	residue, handle, tags := p.fieldSizes()
	return headerSize + residue + markSize + handle + tags + footerSize
}

func (p Params) fieldSizes() (residue, handle, tags int) {
	if p.Profile.hasResidue() {
		residue = p.modulusSize()
	}
	if p.Profile.hasTags() {
		handle, tags = handleSize, p.tags().size()
	}
	return residue, handle, tags
}

func (p Params) appendSuffix(b []byte) []byte {
	return append(b, profileBase+byte(p.Profile), versionBase+byte(p.Version()))
}

// putTick overwrites the tick field of a sealed message.
func putTick(data []byte, payloadSize int, tick Tick) {
	appendUint(data[:payloadSize], uint64(tick), tickSize)
}

// Split cuts a sealed message into its fields, and checks nothing but the format.
// A message of an earlier version is WrongProfile, and one of a later version Unsealed.
func (p Params) Split(data []byte) (s Sealed, _ Reason) {
	l := p.layout()
	reason := l.split(&s, data)
	return s, reason
}

// A layout is what Split needs of the parameters, worked out once.
type layout struct {
	profile, version                byte // the suffix
	overhead, residue, handle, tags int
}

func (p Params) layout() layout {
	l := layout{profile: profileBase + byte(p.Profile), version: versionBase + byte(p.Version()), overhead: p.Overhead()}
	l.residue, l.handle, l.tags = p.fieldSizes()
	return l
}

func (l *layout) split(s *Sealed, data []byte) Reason {
	switch n := len(data); {
	case n < 2 || data[n-1] <= versionBase || data[n-1] > l.version || !Profile(data[n-2]-profileBase).valid():
		return Unsealed
	case data[n-2] != l.profile || data[n-1] != l.version:
		return WrongProfile
	case n < l.overhead || n > MaxSealed:
		return Malformed
	}
	next := func(size int) (field []byte) {
		field, data = data[:size:size], data[size:]
		return field
	}
	s.Payload = next(len(data) - l.overhead)
	s.Tick = Tick(fields.Uint(next(tickSize)))
	s.Nonce = Nonce(next(nonceSize))
	s.Residue, s.Mark, s.Handle, s.Tags = next(l.residue), next(markSize), next(l.handle), next(l.tags)
	s.Vno = next(vnoSize)
	return Accepted
}

// A transcript lays the eno key, the PSID and a sealed message end to end, so
// that vno and eno each hash one run of it.
type transcript []byte

const transcriptPrefix = len(Secret{}) + 4

// newTranscript has room for a sealed message of a size. It is inlined, so the
// transcript lives on the caller's stack. Go clears it on every call, so a usual
// message does not get the size that the largest needs.
func newTranscript(size int) transcript {
	const usual = 640
	if size <= usual-transcriptPrefix {
		return make(transcript, usual)
	}
	return make(transcript, transcriptPrefix+MaxSealed)
}

// start writes the prefix, and returns the room for the message.
func (t transcript) start(k *stepKeys, psid uint32) []byte {
	copy(t, k.eno[:])
	binary.BigEndian.PutUint32(t[len(k.eno):], psid)
	return t[transcriptPrefix:]
}

// check takes in a sealed message, with the true tick from s in place of its tick
// field, and reports whether its vno holds.
func (t transcript) check(k *stepKeys, psid uint32, data []byte, s *Sealed) bool {
	body := t.start(k, psid)
	copy(body, data)
	putTick(body, len(s.Payload), s.Tick)
	vno := t.vno(k, len(data))
	return equal(vno[:], s.Vno)
}

func (t transcript) eno(payloadSize int) Eno {
	return symmetric.Blake256(t[:transcriptPrefix+payloadSize+headerSize])
}

func (t transcript) vno(k *stepKeys, sealedSize int) [vnoSize]byte {
	return k.vno.Sum128(t[len(k.eno) : transcriptPrefix+sealedSize-footerSize])
}

// expandInto writes eno as an element of Z_M. It has the full width: with a
// short y, lattice reduction could relate one vehicle's residues.
func (e *Eno) expandInto(y []byte) {
	symmetric.Expand(y, (*[32]byte)(e))
	y[0] &= 0x7F
}

func (e *Eno) mark(key *sipKey) (mark [markSize]byte) {
	binary.LittleEndian.PutUint64(mark[:], key.Sum64(e[:]))
	return mark
}

// mask hides a handle, or reveals a hidden one.
func (e *Eno) mask(k *stepKeys, h handle) handle {
	pad := k.mask.Sum128(e[:])
	le := binary.LittleEndian
	le.PutUint64(h[:8], le.Uint64(h[:8])^le.Uint64(pad[:8]))
	le.PutUint32(h[8:], le.Uint32(h[8:])^le.Uint32(pad[8:]))
	return h
}

// equal takes a time that depends only on the lengths. It compares whole words itself,
// since the library goes byte by byte, which costs a compact verify about 4%.
func equal(a, b []byte) bool {
	var differs uint64
	for ; len(a) >= 8 && len(b) >= 8; a, b = a[8:], b[8:] {
		differs |= binary.LittleEndian.Uint64(a) ^ binary.LittleEndian.Uint64(b)
	}
	return differs|uint64(1-subtle.ConstantTimeCompare(a, b)) == 0
}
