package sim

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/pseudonym"
)

// cannotSend requires a state, and that a send is refused in the status's words.
func (r rig) cannotSend(v *Vehicle, state client.State, advice string) {
	r.t.Helper()
	s := r.status(v)
	if s.State != state || !strings.Contains(s.Problem, advice) {
		r.t.Fatalf("the state is %q (%s), want %q and advice with %q", s.State, s.Problem, state, advice)
	}
	_, err := v.App.Send(r.t.Context(), client.Outgoing{PSID: bsm})
	r.refused(err, client.NotReady, s.Problem)
}

func (r rig) periodFiles(v *Vehicle) []string {
	files, err := filepath.Glob(filepath.Join(v.Keystore, "*", "periods", "*"))
	r.ok(err)
	return files
}

// fix gives a vehicle a time, as its GNSS receiver would.
func fix(v *Vehicle, at time.Time) error {
	return v.Clock.Observe(clock.Sample{Source: clock.GNSS, Time: at, Bound: 100 * time.Millisecond, Boot: v.Clock.Boot()})
}

func TestAUnitThatIsNotEnrolledSaysSo(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, bare := r.add(), r.NewVehicle("bare")
		r.ok(bare.Start())
		r.cannotSend(bare, client.NotEnrolled, "obud enroll")
		r.expect("no_keys", a, bare)
	})
}

func TestAUnitThatBootsWithNoSourceWaitsForOne(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		b.SetCoverage(false)
		r.ok(b.Reboot())
		r.cannotSend(b, client.Unsynchronised, "authority")
		r.expect("clock", a, b)
		r.ok(fix(b, time.Now()))
		r.expect("delivered", a, b)
		r.expect("delivered", b, a)
	})
}

func TestHoldoverEndsAfterAboutFiveHours(t *testing.T) {
	params := shortWindow(pseudonym.Compact)
	params.Window = 8 * time.Hour
	simulate(t, Config{Params: params}, func(r rig) {
		a, b := r.add(), r.add()
		r.ok(r.StopAuthority())
		r.pass(4*time.Hour + 30*time.Minute)
		r.expect("delivered", a, b)
		r.pass(time.Hour)
		r.cannotSend(a, client.Unsynchronised, "authority")
		r.ok(r.StartAuthority(r.t.Context()))
		r.pass(30 * time.Second)
		r.expect("delivered", a, b)
	})
}

func TestCredentialsAreRenewedAndSpentOnesErased(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		for range 12 {
			r.pass(17 * time.Minute)
			r.expect("delivered", a, b)
			ahead, files := time.Until(r.status(a).Credentials.Until), len(r.periodFiles(a))
			if ahead < r.Params.Window*3/4 || files > 14 {
				r.t.Fatalf("provisioned %v ahead, in %d files", ahead, files)
			}
		}
	})
}

func TestAUnitWarnsBeforeItsCredentialsRunOutAndThenRecovers(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		a.SetCoverage(false)
		r.pass(r.Params.Window - 5*time.Minute)
		r.expect("delivered", a, b)
		if s := r.status(a); !strings.Contains(strings.Join(s.Warnings, "\n"), "run out") || s.Authority.Connected {
			r.t.Errorf("no warning in %+v", s)
		}
		r.pass(15 * time.Minute)
		r.cannotSend(a, client.Unprovisioned, "in reach of the authority")
		r.expect("no_keys", b, a)
		a.SetCoverage(true)
		r.pass(30 * time.Second)
		r.expect("delivered", a, b)
	})
}

func TestASpoofedTimeDestroysNothing(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		revoked, a, b := r.add(), r.add(), r.add()
		r.revoke(revoked)
		b.SetCoverage(false)
		r.ok(b.Reboot())
		files := len(r.periodFiles(b))
		r.ok(fix(b, time.Now().AddDate(1, 0, 0)))
		r.pass(10 * time.Second)
		if s := r.status(b); len(r.periodFiles(b)) != files || s.Blacklist.Entries != 1 || s.State != client.Unprovisioned {
			r.t.Errorf("a year ahead: %+v", s)
		}
		b.SetCoverage(true)
		r.pass(30 * time.Second)
		r.expect("delivered", a, b)
		r.expect("idnt", revoked, b)
	})
}

func TestARestartDoesNotReopenTheReplayWindow(t *testing.T) {
	for name, crash := range map[string]bool{"clean": false, "crash": true} {
		t.Run(name, func(t *testing.T) {
			simulate(t, Config{}, func(r rig) {
				a, b := r.add(), r.add()
				a.SetCoverage(false)
				a.Drift(r.Params.Freshness) // so its frames stay fresh for longest
				wsm := r.frameOf(a, "once")
				r.expectFrame("delivered", wsm, b)
				r.ok(b.Stop())
				if crash {
					r.ok(os.Remove(filepath.Join(b.Keystore, "replay.note")))
				}
				for range 2 { // the second start follows a clean stop, within the window
					r.ok(b.Stop())
					r.ok(b.Start())
					for range 22 {
						r.expectFrame("stale", wsm, b)
						r.pass(pseudonym.TickLength)
					}
				}
				r.expect("delivered", a, b)
			})
		})
	}
}

func TestACleanRestartLosesNoNewFrame(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		r.expect("delivered", a, b)
		r.ok(r.StopAuthority())
		r.ok(b.Stop())
		r.pass(pseudonym.TickLength)
		r.ok(b.Start())
		r.expect("delivered", a, b)
	})
}

func TestATokenIsNotSpentOnAUnitThatAlreadyWorks(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		ticket, err := r.Authority.AddVehicle(r.t.Context(), "other")
		r.ok(err)
		r.refused(a.Enroll(r.t.Context(), ticket), client.Conflict, "car-1", "--replace")
		request := client.EnrollRequest{Token: ticket.Token.Encode(), Replace: true}
		_, err = a.App.Enroll(r.t.Context(), request)
		r.refused(err, client.Forbidden, "sudo") // a peer of unknown user
		_, err = a.Daemon.Enroll(r.t.Context(), request, nil)
		r.ok(err)
		r.ok(a.Enroll(r.t.Context(), ticket)) // repeating it is safe
		if got := r.status(a).Vehicle; got != "other" {
			r.t.Errorf("enrolled as %q", got)
		}
		_, err = b.Daemon.Enroll(r.t.Context(), request, nil)
		r.refused(err, client.Forbidden, "already used")
		r.expect("delivered", a, b)
	})
}
