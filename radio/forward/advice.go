package forward

import (
	"fmt"

	"github.com/v2vauth/obud/radio/internal/sock"
	"github.com/v2vauth/obud/wsmp"
)

// largestWSM is what the body of an 802.11 frame holds after the EtherType.
const largestWSM = 2302

var formNames = [...]string{WSM: "wsmp", Envelope: "envelope", Payload: "payload"}

// resembles returns the form that a datagram looks like. That is good enough for
// advice, but not for reading it, since a payload can look like any header.
func resembles(datagram []byte) Form {
	if envelope, _, err := wsmp.Unwrap(datagram); err == nil && envelope != wsmp.None {
		return Envelope
	}
	if _, err := wsmp.Decode(datagram); err == nil {
		return WSM
	}
	return Payload
}

// OtherPSIDs returns those that a received WSM may have had in place of its own.
func (f *forward) OtherPSIDs() []wsmp.PSID {
	if f.config.Receive == WSM {
		return nil
	}
	return f.config.OtherPSIDs
}

// Advise names the setting that most likely makes frames fail for a reason.
func (f *forward) Advise(reason string) string {
	receive, seen := f.config.Receive, Form(f.lastForm.Load())
	switch {
	case reason == sock.TooLarge && f.config.MaxWSM < largestWSM:
		return fmt.Sprintf("raise `max_wsm`, to at most %d, if the unit takes longer messages", largestWSM)
	case reason == sock.TooLarge:
		return ""
	case reason == "signed" || reason == "encrypted":
		return "turn off signing and encryption on the sending units"
	case seen != receive:
		return fmt.Sprintf("`receive` is %q, but the unit seems to forward %q; change `receive` to that", formNames[receive], formNames[seen])
	case reason == "vno" && receive != WSM:
		return "the unit may forward a PSID that obud does not expect; list it in `other_psids`, or give it a port in `psid_ports`"
	}
	return "check `receive` and `channel` here, and `send` on the sending units"
}
