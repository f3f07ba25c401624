package daemon

import (
	"crypto/rand"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

const maxPriority = 7

// Send seals an application's message and hands it to the radio. Its errors are
// *client.Error.
func (d *Daemon) Send(m client.Outgoing) (client.Sent, error) {
	psid := wsmp.PSID(m.PSID)
	switch {
	case psid > wsmp.MaxPSID:
		return client.Sent{}, refuse(client.BadRequest, "PSID %v is above the largest, %v; give its value, not its p-encoded bytes", psid, wsmp.MaxPSID)
	case psid == ControlPSID:
		return client.Sent{}, refuse(client.BadRequest, "PSID %v carries obud's own messages; use another", psid)
	case m.Priority > maxPriority:
		return client.Sent{}, refuse(client.BadRequest, "the priority is %d; use 0 to %d", m.Priority, maxPriority)
	}
	s := d.session.Load()
	if s == nil {
		return client.Sent{}, d.whyNoSession()
	}
	if m.Cluster != "" {
		return s.sendToCluster(m)
	}
	if m.Payload == nil {
		m.Payload = []byte{}
	}
	sent, err := s.transmit(psid, m.Priority, func(pseudonym.Tick, pseudonym.Nonce) ([]byte, error) { return m.Payload, nil })
	if err == nil {
		d.counts.sent.Add(1)
	}
	return sent, err
}

// sealingKeys returns the current tick and its keys, or why there are none.
func (s *session) sealingKeys() (*pseudonym.Keys, pseudonym.Tick, error) {
	now, ok := s.now()
	if !ok {
		return nil, 0, refuse(client.NotReady, "the clock is not synchronised: %s", s.clock.Status(s.params.Freshness).Advice)
	}
	tick := pseudonym.TickAt(now.Time)
	keys, _ := s.keys.lookup(s.params.PeriodOf(tick))
	if keys == nil {
		return nil, 0, refuse(client.NotReady, "this unit has no credential for the current period; bring it in reach of the authority at %s", s.link.Load().Address())
	}
	return keys, tick, nil
}

// transmit seals and sends the payload that build returns for the frame's tick
// and nonce. If that is nil it sends nothing.
func (s *session) transmit(psid wsmp.PSID, priority uint8, build func(pseudonym.Tick, pseudonym.Nonce) ([]byte, error)) (client.Sent, error) {
	s.sending.Lock()
	defer s.sending.Unlock()
	s.sendPulse.beat()
	defer s.sendPulse.beat()

	keys, tick, err := s.sealingKeys()
	if err != nil {
		return client.Sent{}, err
	}
	s.announce(tick)
	var nonce pseudonym.Nonce
	rand.Read(nonce[:])
	payload, err := build(tick, nonce)
	if payload == nil || err != nil {
		return client.Sent{}, err
	}
	link := s.radio.Status()
	if limit := frame.MaxPayload(s.params, psid, link.MaxWSM); len(payload) > limit && link.Up {
		return client.Sent{}, refuse(client.TooLarge, "the payload is %d bytes, and the limit is %d: the %s radio carries %d, and the %s profile adds %d to the headers; send less",
			len(payload), max(limit, 0), link.Kind, link.MaxWSM, s.params.Profile, s.params.Overhead())
	}
	wsm, eno, err := frame.Seal(s.sendBuf[:0], keys, psid, payload, tick, nonce)
	if err != nil {
		return client.Sent{}, refuse(client.TooLarge, "%v", err)
	}
	s.sendBuf = wsm
	s.verifier.Sent(tick, eno)
	if err := s.radio.Send(wsm, priority); err != nil {
		s.counts.sendErrors.Add(1)
		if link.Up {
			return client.Sent{}, refuse(client.Busy, "the radio did not take the frame: %v", err)
		}
		return client.Sent{}, refuse(client.NotReady, "%v", err)
	}
	return client.Sent{ID: messageIDOf(&eno).String(), Time: tick.Time(), FrameBytes: len(wsm)}, nil
}
