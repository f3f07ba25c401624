package cluster

import (
	"crypto/subtle"
	"encoding/binary"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/v2vauth/obud/internal/format/fields"
)

// A body is a selector and a ciphertext, and all of it looks random to a
// non-member. The selector lets a member find the key without trial decryption.
const (
	selectorSize = 4
	psidSize     = 4
	// controlSize is the plaintext of every frame but traffic. It is that of an
	// ask, and the others are padded so that their length does not name them.
	controlSize = 8 + len(coordinate{}) + 32 + len(xuth{})
	minBody     = selectorSize + psidSize + chacha20poly1305.Overhead
)

// Overhead is how much longer a body is than the payload given to [Member.Seal].
const Overhead = minBody

type kind byte

const (
	kindTraffic kind = iota // an application's message, under the token
	kindUpdate              // a point for the next step, under the token
	kindAsk                 // a point and xuth, from a member with no token
	kindAnswer              // a holder's point, under one asker's reply key
	kindOffer               // a holder's point, for several askers at once
	kindNotice              // the authority's notice, relayed
	kinds
)

func (s Stamp) bytes() []byte { return append(be64(s.Tick), s.Nonce[:]...) }

// selectKind reports whether body was made under base, and as what kind.
func selectKind(base key, stamp Stamp, body []byte) (kind, bool) {
	const last = selectorSize - 1
	mask := base.derive("selector", stamp.bytes())
	k := kind(mask[last] ^ body[last])
	return k, subtle.ConstantTimeCompare(mask[:last], body[:last]) == 1 && k < kinds
}

// sealBody encrypts under base, which is the tick's admission key or a reply key,
// and token, which is zero for the kinds that need none.
func sealBody(k kind, base, token key, stamp Stamp, plaintext []byte) []byte {
	mask := base.derive("selector", stamp.bytes())
	mask[selectorSize-1] ^= byte(k)
	body := append(make([]byte, 0, minBody+len(plaintext)), mask[:selectorSize]...)
	return base.derive("body", token[:], stamp.bytes()).seal(body, plaintext, mask[:selectorSize])
}

func openBody(base, token key, stamp Stamp, body []byte) ([]byte, bool) {
	return base.derive("body", token[:], stamp.bytes()).open(body[selectorSize:], body[:selectorSize])
}

// control is the plaintext of an update, ask, answer or offer. Only an ask fills xuth.
type control struct {
	step  uint64
	point point
	xuth  xuth
}

func (c control) bytes() []byte {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, controlSize), c.step)
	return append(append(append(b, c.point.x[:]...), c.point.s[:]...), c.xuth[:]...)
}

func parseControl(plaintext []byte) (c control, ok bool) {
	r := fields.Reader{Rest: plaintext}
	c.step = r.Uint(8)
	r.Fill(c.point.x[:], c.point.s[:], c.xuth[:])
	return c, len(plaintext) == controlSize
}

func (n Notice) padded() []byte { return n.append(make([]byte, 0, controlSize))[:controlSize] }

func parsePaddedNotice(plaintext []byte) (n Notice, ok bool) {
	n.read(&fields.Reader{Rest: plaintext})
	return n, len(plaintext) == controlSize
}
