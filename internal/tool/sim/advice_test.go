package sim

import (
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/radio"
)

// A selfBlaming radio works, and has a setting to suspect for every drop.
type selfBlaming struct{ radio.Radio }

func (selfBlaming) Advise(string) string { return "check the radio" }

func TestTheRadioIsNotBlamedForFramesThatArriveIntact(t *testing.T) {
	inBothVersions(t, func(r rig) {
		a, b := r.add(), r.add()
		r.ok(b.Stop())
		b.WrapRadio = func(inner radio.Radio) radio.Radio { return selfBlaming{inner} }
		r.ok(b.Start())
		r.pass(time.Second)
		blames := func(cause string) {
			r.t.Helper()
			r.warns(b, "frames_failing", cause)
			if got := r.warning(b, "frames_failing"); strings.Contains(got, "check the radio") {
				r.t.Errorf("blames the radio: %s", got)
			}
		}

		recorded := r.frameOf(a, "x")
		r.every(10*time.Millisecond, time.Second, func() { r.inject(recorded) })
		r.pass(4 * time.Second)
		blames("replaying")

		a.SetCoverage(false)
		a.Drift(3 * time.Second)
		r.every(500*time.Millisecond, 14*time.Second, func() { r.send(a, "x") })
		blames("ahead of this unit's, which comes from authority; check the neighbours' time source")
	})
}

func TestTwoMessagesAtOnceOnAnEmptyChannelAreToldOfBurst(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.crowd(1, controlled).cars[0]
		r.pass(time.Minute)
		r.send(v, "one")
		_, err := v.App.Send(r.t.Context(), client.Outgoing{PSID: bsm, Payload: []byte("two")})
		r.refused(err, client.Busy, "raise `burst`")
	})
}
