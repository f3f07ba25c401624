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

// sendControl seals and sends the body that build returns for the frame's tick
// and nonce. If that is nil it sends nothing.
func (s *session) sendControl(kind controlKind, priority uint8, build func(pseudonym.Tick, pseudonym.Nonce) []byte) error {
	sent, err := s.transmit(ControlPSID, priority, func(tick pseudonym.Tick, nonce pseudonym.Nonce) ([]byte, error) {
		return controlPayload(kind, build(tick, nonce)), nil
	})
	if sent.FrameBytes > 0 {
		s.counts.controlSent.Add(1)
	}
	return err
}

func controlPayload(kind controlKind, body []byte) []byte {
	if body == nil {
		return nil
	}
	return append(append([]byte(controlMarker), byte(kind)), body...)
}

func (s *session) controlFrameSize(body int) int {
	return wsmp.UnsecuredSize(ControlPSID, controlHeaderSize+body+s.params.Overhead())
}

// control takes a verified frame on the ControlPSID. It ignores kinds that a
// later version has added.
func (s *session) control(f *frame.Frame, wsm []byte, r radio.Reception) {
	if len(f.Payload) >= controlHeaderSize && bytes.HasPrefix(f.Payload, []byte(controlMarker)) {
		switch body := f.Payload[controlHeaderSize:]; controlKind(f.Payload[len(controlMarker)]) {
		case blacklistKind:
			s.hearEntry(f, body)
		case clusterKind:
			if m, ok := s.heardCluster(f, body); ok {
				s.deliver(f, m, wsm, r)
				return
			}
		}
	}
	s.counts.control.Add(1)
}
