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
// announced. The caller holds air.mu, and read the tick under it, so no frame gets
// between the change of keys and the change of the radio's identifiers.
func (s *sender) announce(tick pseudonym.Tick) {
	last, period := s.air.announced, s.params.PeriodOf(tick)
	s.air.announced = epoch{s.unit, period}
	if last.unit == nil || last == s.air.announced || last.period == period && last.unit.Key.Equal(s.unit.Key) {
		return
	}
	if r, ok := s.air.radio.(radio.Rotator); ok {
		r.Rotate()
	}
	s.events.publish(&client.Event{Type: client.PeriodEvent, Period: int64(period), Time: s.params.PeriodStart(period).Time()})
}

// announceWhileSilent announces a new period even if no frame is being sent.
func (s *sender) announceWhileSilent() {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	if now, ok := s.clock.usableNow(); ok {
		s.announce(pseudonym.TickAt(now.Time))
	}
}
