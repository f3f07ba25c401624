package daemon

import (
	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
)

// An epoch is a span in which the unit's keys, and so what links its frames, stay the same.
type epoch struct {
	unit   *keystore.Unit
	period pseudonym.Period
}

// announce tells the radio and applications if a tick's keys are not the last
// announced. The caller holds sending, and read the tick under it, so no frame gets
// between the change of keys and the change of the radio's identifiers.
func (s *session) announce(tick pseudonym.Tick) {
	last, period := s.announced, s.params.PeriodOf(tick)
	s.announced = epoch{s.unit, period}
	if last.unit == nil || last == s.announced || last.period == period && last.unit.Key.Equal(s.unit.Key) {
		return
	}
	if r, ok := s.radio.(radio.Rotator); ok {
		r.Rotate()
	}
	s.listeners.publish(&client.Event{Type: client.PeriodEvent, Period: int64(period), Time: s.params.PeriodStart(period).Time()})
}

// announceWhileSilent does not leave the announcement to the next frame.
func (s *session) announceWhileSilent() {
	s.sending.Lock()
	defer s.sending.Unlock()
	if now, ok := s.now(); ok {
		s.announce(pseudonym.TickAt(now.Time))
	}
}
