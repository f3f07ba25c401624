package daemon

import (
	"bytes"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/wsmp"
)

// ControlPSID carries the daemons' own messages. It is in IEEE 1609's private
// range, which anyone may use, so each payload starts with a marker; then come a
// kind and a body.
const ControlPSID wsmp.PSID = 0x405A

const (
	controlMarker     = "ob"
	controlHeaderSize = len(controlMarker) + 1
)

type controlKind byte

const blacklistKind controlKind = 1 // the body is one signed entry

func controlPayload(kind controlKind, body []byte) []byte {
	if body == nil {
		return nil
	}
	return append(append([]byte(controlMarker), byte(kind)), body...)
}

func controlFrameSize(p pseudonym.Params, body int) int {
	return wsmp.UnsecuredSize(ControlPSID, controlHeaderSize+body+p.Overhead())
}

// control takes a verified frame on the ControlPSID. It ignores kinds that a
// later version has added.
func (d *Daemon) control(s *session, f *frame.Frame, wsm []byte, r radio.Reception) {
	if len(f.Payload) >= controlHeaderSize && bytes.HasPrefix(f.Payload, []byte(controlMarker)) {
		switch body := f.Payload[controlHeaderSize:]; controlKind(f.Payload[len(controlMarker)]) {
		case blacklistKind:
			s.relay.hear(new(*f), body) // it would move every frame's f to the heap
		case clusterKind:
			if m, ok := s.clusters.hear(f, body); ok {
				d.deliver(s, f, m, wsm, r)
				return
			}
		}
	}
	d.counts.control.Add(1)
}
