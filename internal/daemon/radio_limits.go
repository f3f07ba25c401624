package daemon

import (
	"fmt"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/wsmp"
)

// openAsAnyPSID is open for a radio that may not know a frame's PSID, as when a
// vendor's unit forwards bare payloads of every PSID to one port. vno covers the
// PSID, so it holds only for the right one. It returns the WSM with that PSID.
func (d *Daemon) openAsAnyPSID(s *session, wsm []byte) ([]byte, frame.Frame, pseudonym.Reason) {
	f, reason := d.open(s, wsm)
	if reason != pseudonym.BadVno {
		return wsm, f, reason
	}
	unsure, ok := d.radio.(interface{ OtherPSIDs() []wsmp.PSID })
	m, err := wsmp.Decode(wsm)
	if !ok || err != nil {
		return wsm, f, reason
	}
	var other []byte
	for _, m.PSID = range unsure.OtherPSIDs() {
		if other, err = m.AppendBinary(other[:0]); err != nil || m.PSID == f.PSID {
			continue
		}
		if f, reason := d.open(s, other); reason != pseudonym.BadVno {
			return other, f, reason
		}
	}
	return wsm, f, reason
}

// howToFit says what to do about a payload that is excess bytes too long for a radio.
func howToFit(r radio.Radio, p pseudonym.Params, excess int) string {
	advice := "send less"
	if r, ok := r.(interface{ Advise(reason string) string }); ok && r.Advise("too_large") != "" {
		advice += ", or " + r.Advise("too_large")
	}
	compact := p
	compact.Profile = pseudonym.Compact
	if saved := p.Overhead() - compact.Overhead(); saved >= excess {
		advice += fmt.Sprintf(", or use a fleet made with `aad init --profile compact`, whose frames are %d bytes shorter", saved)
	}
	return advice
}
