package daemon

import (
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
)

// receiveLoop returns when the radio is closed. Nothing in it waits for an
// application, the authority or a write to disk.
func (d *Daemon) receiveLoop() error {
	buf := make([]byte, radio.MaxWSM)
	for {
		r, err := d.radio.Receive(buf)
		if err != nil {
			return err
		}
		d.receivePulse.beat()
		d.receive(buf[:r.Len], r)
		d.receivePulse.beat()
	}
}

func (d *Daemon) receive(wsm []byte, r radio.Reception) {
	d.receiving.Lock()
	defer d.receiving.Unlock()
	d.counts.received.Add(1)
	s := d.session.Load()
	wsm, f, reason := d.openAsAnyPSID(s, wsm)
	if reason != pseudonym.Echo {
		d.air.channel.occupied(len(wsm))
	}
	if reason == pseudonym.Accepted && f.Handle != (pseudonym.Handle{}) {
		d.air.channel.neighbour(f.Handle, s.params.PeriodOf(f.Tick))
	}
	if reason == pseudonym.Accepted && f.Own != pseudonym.NotOwn {
		s.forgeries.heardOwn(f.Own)
		s.reports.automatically(&f, "own_handle")
	}
	switch {
	case reason != pseudonym.Accepted:
		d.counts.dropped[reason].Add(1)
		d.dropped(s, &f, reason, wsm, r)
	case f.PSID == ControlPSID:
		d.control(s, &f, wsm, r)
	default:
		d.deliver(s, &f, client.Message{PSID: uint32(f.PSID), Payload: f.Payload}, wsm, r)
	}
}

// open verifies a WSM, as far as the session, which may be nil, and the clock allow.
func (d *Daemon) open(s *session, wsm []byte) (frame.Frame, pseudonym.Reason) {
	if s == nil {
		return frame.Open(nil, wsm, 0)
	}
	if now, ok := s.clock.usableNow(); ok {
		d.restart.cover(s, now)
		return frame.Open(s.verifier, wsm, pseudonym.TickAt(now.Time))
	}
	f, reason := frame.Open(nil, wsm, 0)
	if reason == pseudonym.NoKeys {
		reason = frame.NoClock
	}
	return f, reason
}

func (d *Daemon) dropped(s *session, f *frame.Frame, reason pseudonym.Reason, wsm []byte, r radio.Reception) {
	switch reason {
	case pseudonym.Stale:
		s.diagnosis.sampleStale(f)
	case pseudonym.BadTags, pseudonym.BadLegendre:
		s.forgeries.failed()
		s.reports.automatically(f, reason)
	case pseudonym.Replay:
		s.reports.automatically(f, reason)
	case pseudonym.Unsealed, frame.Signed:
		if (f.Data != nil || reason == pseudonym.Unsealed) && !disguised(s, f.Data, d.clock.Now().Time) {
			d.offer(client.Event{Message: client.Message{PSID: uint32(f.PSID), Payload: f.Data, Envelope: f.Envelope.String()}}, wsm, r)
		}
	}
}

// disguised reports whether data that seems to be another system's is what is left of a
// sealed frame. In version 2 a frame's tick field may be anywhere in its period.
func disguised(s *session, data []byte, now time.Time) bool {
	p := pseudonym.DefaultParams()
	if s != nil {
		p = s.params
	}
	return frame.Disguised(data, now, p.Period+p.Freshness)
}

// deliver hands applications the message m that a verified frame carried.
func (d *Daemon) deliver(s *session, f *frame.Frame, m client.Message, wsm []byte, r radio.Reception) {
	id := messageIDOf(&f.Eno)
	d.recent.remember(id, f.PSID, f.Data)
	m.ID, m.Verified, m.Contested = id.String(), true, s.forgeries.contested()
	d.offer(client.Event{Time: f.Tick.Time(), Message: m}, wsm, r)
	d.counts.delivered.Add(1)
}

// offer publishes a message that is still in the receive buffer.
func (d *Daemon) offer(e client.Event, wsm []byte, r radio.Reception) {
	e.Type, e.Frame = client.MessageEvent, wsm
	if e.Payload == nil {
		e.Payload = []byte{}
	}
	if r.HasRSSI {
		e.RSSI = new(r.RSSI)
	}
	d.listeners.publish(&e)
}
