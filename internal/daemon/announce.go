package daemon

import (
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
)

// periodNotice is how long before a period applications are told of it.
const periodNotice = 2 * time.Second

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
	if last == s.air.announced || last.unit != nil && last.period == period && last.unit.Key.Equal(s.unit.Key) {
		return
	}
	s.air.ids.newKeys()
	// This includes a run's first keys: the radio may have its identifiers from an earlier run.
	if r, ok := s.air.radio.(radio.Rotator); ok {
		r.Rotate()
	}
	if last.unit != nil {
		s.publishPeriod(client.PeriodEvent, period)
	}
}

func (s *sender) publishPeriod(kind client.EventType, n pseudonym.Period) {
	s.events.publish(&client.Event{Type: kind, Period: int64(n), Time: s.params.PeriodStart(n).Time()})
}

// announceWhileSilent announces a new period even if no frame is being sent, and
// gives notice of the next. It returns how soon it must be called again.
func (s *sender) announceWhileSilent() time.Duration {
	s.air.mu.Lock()
	defer s.air.mu.Unlock()
	now, ok := s.clock.usableNow()
	if !ok {
		return periodNotice
	}
	s.announce(pseudonym.TickAt(now.Time))
	next := s.air.announced.period + 1
	left := s.params.PeriodStart(next).Time().Sub(now.Time)
	if untilNotice := left - min(periodNotice, s.params.Period/2); untilNotice > 0 {
		return untilNotice
	}
	if s.air.noticed != next {
		s.air.noticed = next
		s.publishPeriod(client.NextPeriodEvent, next)
	}
	return left
}

// inPeriod refuses a message that names a period other than the tick's.
func (s *sender) inPeriod(m *client.Outgoing, tick pseudonym.Tick) error {
	now := int64(s.params.PeriodOf(tick))
	if m.Period == 0 || m.Period == now {
		return nil
	}
	refusal := refuse(client.Conflict, "the message is for period %d, and this is period %d; change the message's identifiers, and send it for that period", m.Period, now)
	refusal.Period = now
	return refusal
}
