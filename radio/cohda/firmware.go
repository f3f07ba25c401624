package cohda

import (
	"errors"
	"fmt"
	"time"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/internal/air"
)

const (
	askEvery     = 500 * time.Millisecond // while the firmware is silent
	retryEvery   = 5 * time.Second        // after it has refused
	longProbes   = 4                      // before API 3.0's probe is tried as well
	eventTimeout = 2 * time.Second

	// References start above those of Cohda's library, which may be sending on
	// the other radio and sees the same events as we do.
	firstReference = 0x8000
	references     = 1024
)

// firmware is what we know of the other end: whether it is ready, what to ask it
// next, and what became of our frames. It does no I/O, and needs a lock.
type firmware struct {
	config *Config

	api     *api   // nil until known
	minor   uint16 // of the version that the firmware gave
	problem error  // nil when ready
	asked   int    // since the last answer
	askAt   time.Time

	next              uint16
	pending           [references]bool
	unreportedSince   time.Time // the first send since the last event; zero if none
	confirmed, failed uint64
	lastFailure       string // empty once a later frame is sent
}

var errStarting = errors.New("waiting for the firmware to answer")

// restart forgets the handshake, as when the firmware may have been reloaded.
func (f *firmware) restart(why error, askAt time.Time) {
	f.api, f.problem, f.asked, f.askAt = apis[f.config.API], why, 0, askAt
}

// ask returns the next message of the handshake, if one is due.
func (f *firmware) ask(now time.Time) []byte {
	if f.problem == nil || now.Before(f.askAt) {
		return nil
	}
	f.askAt = now.Add(askEvery)
	f.asked++
	silent := f.asked > longProbes
	switch {
	case f.api == nil:
		if silent {
			f.problem = fmt.Errorf(`the firmware on %s does not answer the version probe; check that this is the LLC interface, or set api = "3.0" or "6.0"`, f.config.Interface)
		}
		// API 6.0 treats the short probe as a fault, so that one comes late.
		if silent && f.asked%2 == 1 {
			return api3.probe()
		}
		return api6.probe()
	case f.config.Preset:
		f.problem = nil
		return nil
	case silent:
		f.problem = fmt.Errorf("the firmware on %s does not confirm its channel; check the api setting, or configure it with `llc chconfig` and set setup = false", f.config.Interface)
	}
	return f.api.configuration(f.config)
}

// hear takes any packet but a received frame.
func (f *firmware) hear(packet []byte, now time.Time) {
	if f.api == nil {
		if api, minor, err := parseVersion(packet); err != nil {
			f.restart(err, now.Add(retryEvery))
		} else if api != nil {
			f.api, f.minor, f.asked, f.askAt = api, minor, 0, now
		}
		return
	}
	m, ok := f.api.parse(packet)
	if !ok {
		return
	}
	switch m.kind {
	case typeTxEvent:
		f.report(m, now)
	case typeConfigA + uint16(f.config.radioID()):
		f.configured(m, now)
	case typeError:
		f.restart(fmt.Errorf("the firmware reported fault %d; if it persists, restart the unit", m.result), now.Add(askEvery))
	}
}

func (f *firmware) configured(m message, now time.Time) {
	c := f.config
	switch {
	case c.Preset:
	case m.result == 0 && m.tuned(c):
		// Only an answer shows that the rest of the configuration is ours too.
		if f.asked > 0 {
			f.problem = nil
		}
	case m.result == 0:
		f.restart(fmt.Errorf("radio %c is not on %d MHz, so another program is configuring it; stop that, or set setup = false",
			'A'+c.radioID(), air.MHz(c.Channel)), now.Add(retryEvery))
	case f.problem != nil: // otherwise it was another program that was refused
		f.restart(fmt.Errorf("the firmware refused to put radio %c on %d MHz (status %d); check the radio, channel, power and antenna settings",
			'A'+c.radioID(), air.MHz(c.Channel), m.result), now.Add(retryEvery))
	}
}

// expect returns the reference for a frame that is about to be sent.
func (f *firmware) expect() uint16 {
	f.next = (f.next + 1) % references
	f.pending[f.next] = true
	return firstReference + f.next
}

// sent records whether the link took the frame.
func (f *firmware) sent(reference uint16, taken bool, now time.Time) {
	if !taken {
		f.pending[reference-firstReference] = false
	} else if f.unreportedSince.IsZero() {
		f.unreportedSince = now
	}
}

func (f *firmware) report(m message, now time.Time) {
	status, ok := m.txStatus()
	i := m.reference - firstReference
	if !ok || i >= references || !f.pending[i] {
		return
	}
	f.pending[i], f.unreportedSince = false, time.Time{}
	if status == 0 {
		f.confirmed++
		f.lastFailure = ""
		return
	}
	f.failed++
	f.lastFailure = "the last frame was not sent: " + f.api.explain(status)
	switch {
	case status != f.api.unconfigured:
	case f.config.Preset:
		f.restart(errors.New("the radio has no channel, and discards frames; configure it with `llc chconfig`, or set setup = true"), now.Add(retryEvery))
	case f.problem == nil:
		f.restart(errors.New("the radio lost its channel, and is being configured again"), now)
	}
}

// describe adds to the status of the link.
func (f *firmware) describe(s *radio.Status, now time.Time) {
	s.Confirms, s.Confirmed, s.Failed = true, f.confirmed, f.failed
	if s.Up && f.problem != nil {
		s.Up, s.Problem = false, f.problem.Error()
	}
	if f.api != nil && f.minor != 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("the firmware speaks LLC API %d.%d, and obud was written for %[1]d.0; check with a second radio that frames reach the air", f.api.major, f.minor))
	}
	if f.lastFailure != "" {
		s.Warnings = append(s.Warnings, f.lastFailure)
	}
	if !f.unreportedSince.IsZero() && now.Sub(f.unreportedSince) > eventTimeout {
		s.Warnings = append(s.Warnings, "the firmware takes frames but reports nothing of them, so they may not reach the air; check the api setting, or restart the unit")
	}
}
