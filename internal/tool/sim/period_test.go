package sim

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio"
)

func TestAnIdentifierThatNamesItsPeriodNeverGoesOutInAnother(t *testing.T) {
	p := shortWindow(pseudonym.Compact)
	p.Step, p.Period, p.Window = time.Second, 5*time.Second, 2*time.Minute
	simulate(t, Config{Params: p}, func(r rig) {
		a, b := r.add(), r.add()
		heard := r.listen(b, client.Filter{})
		id, period := byte(0), r.status(a).Period
		for range 600 {
			sent, err := a.Daemon.Send(client.Outgoing{PSID: bsm, Payload: []byte{id}, Period: period})
			if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Code == client.Conflict {
				id, period = id+1, refusal.Period
				sent, err = a.Daemon.Send(client.Outgoing{PSID: bsm, Payload: []byte{id}, Period: period})
			}
			r.ok(err)
			if sent.Period != period {
				r.t.Fatalf("sent in period %d, not %d", sent.Period, period)
			}
			r.pass(pseudonym.TickLength)
		}
		periodOf, messages := map[byte]pseudonym.Period{}, heard.take(client.MessageEvent)
		for _, e := range messages {
			n := p.PeriodOf(pseudonym.TickAt(e.Time))
			if first, seen := periodOf[e.Payload[0]]; seen && first != n {
				r.t.Fatalf("id %d is in periods %d and %d", e.Payload[0], first, n)
			}
			periodOf[e.Payload[0]] = n
		}
		if len(messages) != 600 || len(periodOf) != 12 {
			r.t.Errorf("%d messages under %d ids", len(messages), len(periodOf))
		}
	})
}

func TestApplicationsHaveNoticeOfAPeriod(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		in, next := r.listen(v, client.Filter{}), r.status(v).Period+1
		begins := r.Params.PeriodStart(pseudonym.Period(next)).Time()
		r.pass(time.Until(begins) - 2100*time.Millisecond)
		if got := in.take(client.NextPeriodEvent); len(got) != 0 {
			r.t.Fatalf("too early: %+v", got)
		}
		r.pass(200 * time.Millisecond)
		if got := in.take(client.NextPeriodEvent); len(got) != 1 || got[0].Period != next || !got[0].Time.Equal(begins) {
			r.t.Fatalf("got %+v, want period %d at %v", got, next, begins)
		}
		r.pass(time.Minute)
		if got := in.take(client.NextPeriodEvent); len(got) != 0 {
			r.t.Fatalf("again: %+v", got)
		}
	})
}

func TestTheRadioChangesItsIdentifiersBeforeEachKeysFirstFrame(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.NewVehicle("rotating")
		var calls string
		v.WrapRadio = func(inner radio.Radio) radio.Radio { return rotating{inner, &calls} }
		expect := func(after, want string) {
			r.t.Helper()
			r.send(v, "one")
			r.send(v, "two")
			if calls != want {
				r.t.Errorf("after %s the radio's calls are %q, want %q", after, calls, want)
			}
			calls = ""
		}
		ticket, err := r.Authority.AddVehicle(r.t.Context(), v.Name)
		r.ok(err)
		r.ok(v.Start())
		r.ok(v.Enroll(r.t.Context(), ticket))
		expect("a first enrolment", "rotate send send ")
		r.pass(r.Params.Period)
		expect("a period", "rotate send send ")
		r.ok(v.Stop())
		r.pass(r.Params.Period)
		r.ok(v.Start())
		expect("a restart in another period", "rotate send send ")
		r.pass(time.Second)
		expect("no change", "send send ")
	})
}

// A rotating radio notes its calls, which the daemon makes under one lock.
type rotating struct {
	radio.Radio
	calls *string
}

func (r rotating) Rotate() { *r.calls += "rotate " }

func (r rotating) Send(wsm []byte, priority uint8) error {
	*r.calls += "send "
	return r.Radio.Send(wsm, priority)
}

func TestAfterAPowerCutTheGuardCountsFromTheBoot(t *testing.T) {
	for _, bootTook := range []time.Duration{0, time.Second, 15 * time.Second} {
		simulate(t, Config{}, func(r rig) {
			a, ahead, b := r.add(), r.add(), r.add()
			ahead.SetCoverage(false)
			ahead.Drift(r.Params.Freshness) // so its frames stay fresh for longest
			wsm := r.frameOf(ahead, "once")
			r.expectFrame("delivered", wsm, b)
			r.ok(b.Stop())
			r.ok(os.Remove(filepath.Join(b.Keystore, "replay.note")))
			b.booted, b.boots = time.Now().Add(time.Minute), b.boots+1 // a boot clock at zero
			r.pass(bootTook)
			r.ok(b.Start())
			r.pass(0)
			if bootTook > 4*time.Second {
				r.expect("delivered", a, b)
			}
			for range 45 {
				r.expectFrame("stale", wsm, b)
				r.pass(pseudonym.TickLength)
			}
			r.expect("delivered", a, b)

			// A crash in that same boot is guarded from the new start.
			wsm = r.frameOf(a, "twice")
			r.expectFrame("delivered", wsm, b)
			r.ok(b.Stop())
			r.ok(os.Remove(filepath.Join(b.Keystore, "replay.note")))
			r.ok(b.Start())
			r.expectFrame("stale", wsm, b)
		})
	}
}
