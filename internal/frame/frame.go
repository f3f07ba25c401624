// Package frame joins the pseudonym scheme to WSMP. Its two functions are the
// whole of the work that the daemon does for each frame, so they are also what
// `obud bench` times and what `obud inspect` verifies with.
package frame

import (
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

// Reasons for a drop, besides package pseudonym's.
const (
	Signed    pseudonym.Reason = "signed"    // IEEE 1609.2 signedData, from another system
	Encrypted pseudonym.Reason = "encrypted" // IEEE 1609.2 encryptedData, from another system
	NoClock   pseudonym.Reason = "clock"     // the receiver cannot judge freshness
)

// Reasons lists every reason for a drop, in the order of the checks.
var Reasons = []pseudonym.Reason{
	pseudonym.Malformed, Signed, Encrypted, pseudonym.Unsealed, pseudonym.WrongProfile, NoClock, pseudonym.Stale,
	pseudonym.NoKeys, pseudonym.BadVno, pseudonym.Replay, pseudonym.Echo, pseudonym.Blacklisted, pseudonym.BadTags,
	pseudonym.BadLegendre, pseudonym.Overload,
}

// MaxPayload returns the size of the largest payload whose frame fits in maxWSM
// bytes. It is negative if none does.
func MaxPayload(p pseudonym.Params, psid wsmp.PSID, maxWSM int) int {
	return wsmp.MaxUnsecured(psid, maxWSM) - p.Overhead()
}

// Seal appends the WSM that carries a payload.
func Seal(dst []byte, keys *pseudonym.Keys, psid wsmp.PSID, payload []byte, tick pseudonym.Tick, nonce pseudonym.Nonce) ([]byte, pseudonym.Eno, error) {
	var buf [pseudonym.MaxSealed]byte
	data, eno, err := keys.Seal(buf[:0], uint32(psid), payload, tick, nonce)
	if err == nil {
		dst, err = wsmp.AppendUnsecured(dst, psid, data)
	}
	return dst, eno, err
}

// A Frame is what could be read from a WSM. It points into the WSM.
type Frame struct {
	PSID     wsmp.PSID
	Envelope wsmp.Envelope
	Data     []byte // what the envelope holds in plain: for a sealed frame, payload and trailer
	pseudonym.Message
}

// Open decodes and verifies a WSM that arrived at tick now. It takes a sealed
// message with no envelope too, since some radios remove the envelope. With a nil
// Verifier, a sealed frame is dropped as NoKeys.
func Open(v *pseudonym.Verifier, wsm []byte, now pseudonym.Tick) (f Frame, reason pseudonym.Reason) {
	m, err := wsmp.Decode(wsm)
	if err != nil {
		return f, pseudonym.Malformed
	}
	f.PSID = m.PSID
	f.Envelope, f.Data, err = wsmp.Unwrap(m.Data)
	switch {
	case err != nil:
		reason = pseudonym.Malformed
	case f.Envelope == wsmp.Signed:
		reason = Signed
	case f.Envelope == wsmp.Encrypted:
		reason = Encrypted
	case v != nil:
		f.Message, reason = v.Verify(uint32(f.PSID), f.Data, now)
	default:
		newest := pseudonym.DefaultParams() // which knows a trailer of any version
		newest.Threshold = pseudonym.DefaultThreshold
		if _, reason = newest.Split(f.Data); reason != pseudonym.Unsealed {
			reason = pseudonym.NoKeys
		}
	}
	return f, reason
}
