package sim

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/wsmp"
)

// inBothVersions runs a test in a fleet of each protocol version.
func inBothVersions(t *testing.T, test func(r rig)) {
	for name, threshold := range map[string]int{"version 1": 0, "version 2": pseudonym.DefaultThreshold} {
		p := shortWindow(pseudonym.Guarded)
		p.Threshold = threshold
		t.Run(name, func(t *testing.T) { simulate(t, Config{Params: p}, test) })
	}
}

// warning returns a vehicle's warning of a kind, or "".
func (r rig) warning(v *Vehicle, kind string) string {
	s := r.status(v)
	if i := slices.Index(s.WarningKinds, kind); i >= 0 {
		return s.Warnings[i]
	}
	return ""
}

// warns requires a warning of a kind with some words, from a unit that stays ready.
func (r rig) warns(v *Vehicle, kind string, words ...string) {
	r.t.Helper()
	got := r.warning(v, kind)
	if s := r.status(v); s.State != client.Ready || got == "" || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(got, w) }) {
		r.t.Fatalf("%s is %s with the warnings %q, want one of kind %s that says %q", v.Name, s.State, s.Warnings, kind, words)
	}
}

func (r rig) hasNoWarning(v *Vehicle) {
	r.t.Helper()
	if got := r.status(v).Warnings; len(got) > 0 {
		r.t.Fatalf("%s warns: %q", v.Name, got)
	}
}

// every calls act at an interval for a time.
func (r rig) every(interval, span time.Duration, act func()) {
	for range span / interval {
		act()
		r.pass(interval)
	}
}

func TestAWrongClockIsNamedWithItsOffset(t *testing.T) {
	inBothVersions(t, func(r rig) {
		late, good := r.add(), r.add()
		late.SetCoverage(false)
		r.pass(pseudonym.TickLength / 2)
		talk := func() { r.send(late, "x"); r.send(good, "y") }
		r.every(500*time.Millisecond, 20*time.Second, talk)
		r.hasNoWarning(late)

		good.SetCoverage(false)
		good.Drift(3 * time.Second)
		r.every(time.Second, 14*time.Second, talk)
		r.warns(late, "frames_failing", "stale", "3s ahead of this unit's")
		r.warns(good, "frames_failing", "stale", "3s behind this unit's")

		good.Drift(20 * time.Minute) // into another period
		r.every(time.Second, 14*time.Second, talk)
		r.warns(late, "frames_failing", "20m3s ahead of")

		late.Drift(20*time.Minute + 3*time.Second)
		r.every(time.Second, 4*time.Second, talk)
		if got := r.warning(late, "frames_failing"); got != "" {
			r.t.Errorf("with the clocks agreed: %s", got)
		}
	})
}

func TestAnotherFleetIsNotTakenForAWrongClock(t *testing.T) {
	inBothVersions(t, func(r rig) {
		v := r.add()
		theirs, err := New(r.t.Context(), Config{Dir: r.t.TempDir(), Params: r.Params, PollInterval: time.Hour})
		r.ok(err)
		defer func() { r.ok(theirs.Close()) }()
		other := rig{theirs, r.t}
		stranger := other.add()
		r.every(200*time.Millisecond, 12*time.Second, func() { r.inject(other.frameOf(stranger, "x")) })
		r.warns(v, "frames_failing", "another fleet")
		if got := r.warning(v, "frames_failing"); strings.Contains(got, "clocks are") {
			r.t.Errorf("blames the clock: %s", got)
		}
		r.pass(70 * time.Second)
		r.hasNoWarning(v)
	})
}

// An advising radio leaves an envelope on each frame's data, and knows which setting does that.
type advising struct{ radio.Radio }

func (a advising) Receive(buf []byte) (radio.Reception, error) {
	r, err := a.Radio.Receive(buf)
	if m, decodeErr := wsmp.Decode(buf[:r.Len]); err == nil && decodeErr == nil {
		wrapped, _ := wsmp.AppendUnsecured(nil, m.PSID, m.Data)
		r.Len = copy(buf, wrapped)
	}
	return r, err
}

func (advising) Advise(reason string) string { return "for " + reason + " check receive" }

func TestARadioThatSpoilsEveryFrameIsNamedAmongOtherSystemsTraffic(t *testing.T) {
	inBothVersions(t, func(r rig) {
		a, b := r.add(), r.add()
		r.ok(b.Stop())
		b.WrapRadio = func(inner radio.Radio) radio.Radio { return advising{inner} }
		r.ok(b.Start())
		plain, err := wsmp.AppendUnsecured(nil, 0x82, []byte("a roadside unit's"))
		r.ok(err)
		r.pass(time.Second)
		for range 20 { // in one burst
			r.send(a, "x")
			for range 5 {
				r.inject(plain)
			}
		}
		r.pass(14 * time.Second)
		r.warns(b, "frames_failing", "20 of the last 20", "for vno check receive")
		r.warns(a, "foreign_frames", "100 of the last 100", "unsealed")
	})
}

func TestOrdinaryDropsRaiseNoWarning(t *testing.T) {
	inBothVersions(t, func(r rig) {
		a, b, revoked := r.add(), r.add(), r.add()
		r.revoke(revoked)
		r.every(100*time.Millisecond, 12*time.Second, func() { r.send(revoked, "x") })
		r.hasNoWarning(b)

		r.crash(b)
		r.every(20*time.Millisecond, 5*time.Second, func() {
			r.send(a, "x")
			r.hasNoWarning(b)
		})
		if r.status(b).Dropped["stale"] < 100 {
			r.t.Error("the restart guard dropped too little to test with")
		}
	})
}

type refusing struct{ radio.Radio }

func (refusing) Send([]byte, uint8) error { return errors.New("the queue is full") }

func TestARadioThatSendsNothingIsAWarning(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		r.ok(v.Stop())
		v.WrapRadio = func(inner radio.Radio) radio.Radio { return refusing{inner} }
		r.ok(v.Start())
		r.pass(time.Second)
		r.every(time.Second, 12*time.Second, func() {
			_, err := v.Daemon.Send(client.Outgoing{PSID: bsm})
			r.refused(err, client.Busy)
		})
		r.warns(v, "sends_failing", "did not send")
	})
}
