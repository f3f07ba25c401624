package inspect

import (
	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

// A verifier judges the frames of one capture with a unit's keys.
type verifier struct {
	*pseudonym.Verifier
	params pseudonym.Params
	keys   pseudonym.Keyring
}

func (u *Unit) newVerifier(warn func(string)) *verifier {
	params, keys := u.keystore.Identity.Params(), u.keyring(warn)
	return &verifier{pseudonym.NewVerifier(params, keys), params, keys}
}

// verify judges a frame as a daemon would have at the time that it was captured.
func (v *verifier) verify(f capture.Frame, line *Line) {
	if f.Time.IsZero() {
		line.Verified = new(false)
		if _, line.Reason = frame.Open(nil, f.WSM, 0); line.Reason == pseudonym.NoKeys {
			line.Reason = frame.NoClock
		}
		return
	}
	opened, reason := frame.Open(v.Verifier, f.WSM, pseudonym.TickAt(f.Time))
	line.Reason, line.Verified = reason, new(reason == pseudonym.Accepted)
	sealed, reason := v.params.Split(opened.Data)
	if reason != pseudonym.Accepted || opened.Envelope == wsmp.Signed {
		return
	}
	tick, vnoHolds := v.SealedAt(uint32(opened.PSID), opened.Data)
	if keys, _ := v.keys(v.params.PeriodOf(sealed.Tick)); keys != nil && line.Reason == pseudonym.Stale {
		line.OfFleet = &vnoHolds
	}
	if v.params.Version() == 1 {
		tick = sealed.Tick
	} else if !vnoHolds {
		return // its tick is hidden
	}
	line.AgeMS = new(f.Time.UnixMilli() - tick.Time().UnixMilli())
}
