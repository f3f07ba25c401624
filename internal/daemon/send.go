package daemon

import (
	"crypto/rand"
	"sync"
	"sync/atomic"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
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
	send := s.sender.broadcast
	if m.Cluster != "" {
		send = s.clusters.send
	}
	sent, err := send(m)
	if err == nil {
		d.air.sent.Add(1)
	}
	return sent, err
}

// A transmitter is the radio's sending side. It outlives enrolments.
type transmitter struct {
	channel                   *channel
	radio                     radio.Radio
	pulse                     pulse
	sent, controlSent, failed atomic.Uint64

	mu        sync.Mutex // guards the radio's Send and Rotate, and the rest
	buf       []byte
	announced epoch
	noticed   pseudonym.Period
	ids       bsmIDs
}

// A sender seals frames under one enrolment.
type sender struct {
	air      *transmitter
	unit     *keystore.Unit
	params   pseudonym.Params
	keys     *keyring
	clock    fleetClock
	uplink   *contact
	verifier *pseudonym.Verifier
	events   *hub
}

func (s *sender) broadcast(m client.Outgoing) (client.Sent, error) {
	if m.Payload == nil {
		m.Payload = []byte{}
	}
	return s.sendMessage(wsmp.PSID(m.PSID), m, func(payload []byte, _ pseudonym.Tick, _ pseudonym.Nonce) ([]byte, error) {
		return payload, nil
	})
}

// sendMessage sends an application's message on psid, as wrap encodes its payload.
func (s *sender) sendMessage(psid wsmp.PSID, m client.Outgoing, wrap func([]byte, pseudonym.Tick, pseudonym.Nonce) ([]byte, error)) (client.Sent, error) {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	var safety bsmSend
	sent, err := s.transmit(psid, m.Priority, func(tick pseudonym.Tick, nonce pseudonym.Nonce) (payload []byte, _ error) {
		if err := s.inPeriod(&m, tick); err != nil {
			return nil, err
		}
		if err := s.air.channel.admit(m.Priority); err != nil {
			return nil, err
		}
		payload, safety = s.air.ids.prepare(&m)
		return wrap(payload, tick, nonce)
	})
	if err == nil {
		s.air.channel.charge(sent.FrameBytes)
		sent.BSMID = s.air.ids.sent(safety)
	}
	return sent, err
}

// A bodyBuilder returns a control frame's body for its tick and nonce, or nil to send nothing.
type bodyBuilder func(pseudonym.Tick, pseudonym.Nonce) []byte

func (s *sender) sendControl(kind controlKind, build bodyBuilder) error {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	sent, err := s.transmit(ControlPSID, 0, func(tick pseudonym.Tick, nonce pseudonym.Nonce) ([]byte, error) {
		return controlPayload(kind, build(tick, nonce)), nil
	})
	if sent.FrameBytes > 0 {
		s.air.controlSent.Add(1)
	}
	return err
}

// sealingKeys returns the current tick and its keys, or why there are none.
func (s *sender) sealingKeys() (*pseudonym.Keys, pseudonym.Tick, error) {
	now, ok := s.clock.usableNow()
	if !ok {
		return nil, 0, refuse(client.NotReady, "the clock is not synchronised: %s", s.clock.Status(s.params.Freshness).Advice)
	}
	tick := pseudonym.TickAt(now.Time)
	keys, _ := s.keys.lookup(s.params.PeriodOf(tick))
	if keys == nil {
		return nil, 0, refuse(client.NotReady, "this unit has no credential for the current period; %s", s.uplink.remedy())
	}
	return keys, tick, nil
}

// transmit seals and sends the payload that build returns for the frame's tick
// and nonce. If that is nil it sends nothing. The caller holds air.mu.
func (s *sender) transmit(psid wsmp.PSID, priority uint8, build func(pseudonym.Tick, pseudonym.Nonce) ([]byte, error)) (client.Sent, error) {
	s.air.pulse.beat()
	defer s.air.pulse.beat()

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
	link := s.air.radio.Status()
	if limit := frame.MaxPayload(s.params, psid, link.MaxWSM); len(payload) > limit && link.Up {
		return client.Sent{}, refuse(client.TooLarge, "the payload is %d bytes, and the limit is %d: the %s radio carries %d, and the %s profile adds %d to the headers; %s",
			len(payload), max(limit, 0), link.Kind, link.MaxWSM, s.params.Profile, s.params.Overhead(), howToFit(s.air.radio, s.params, len(payload)-limit))
	}
	wsm, eno, err := frame.Seal(s.air.buf[:0], keys, psid, payload, tick, nonce)
	if err != nil {
		return client.Sent{}, refuse(client.TooLarge, "%v", err)
	}
	s.air.buf = wsm
	s.verifier.Sent(tick, eno)
	if err := s.air.radio.Send(wsm, priority); err != nil {
		s.air.failed.Add(1)
		if link.Up {
			return client.Sent{}, refuse(client.Busy, "the radio did not take the frame: %v", err)
		}
		return client.Sent{}, refuse(client.NotReady, "%v", err)
	}
	s.air.channel.occupied(len(wsm))
	return client.Sent{ID: messageIDOf(&eno).String(), Time: tick.Time(), Period: int64(s.params.PeriodOf(tick)), FrameBytes: len(wsm)}, nil
}
