package sim

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
)

// stored lists the files of a vehicle's keystore that match a pattern.
func (r rig) stored(v *Vehicle, pattern string) []string {
	r.t.Helper()
	paths, err := filepath.Glob(filepath.Join(v.Keystore, pattern))
	r.ok(err)
	if len(paths) == 0 {
		r.t.Fatalf("%s has no %s", v.Name, pattern)
	}
	return paths
}

// After a power cut, fsck may remove a file instead of damaging it.
func TestABlacklistRecordThatVanishesIsFetchedAgain(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		for lost := range 3 {
			for range 3 {
				revoked := r.add()
				r.revoke(revoked)
				r.ok(revoked.Stop()) // so that nobody relays its entry
			}
			r.ok(v.Stop())
			records := r.stored(v, "fleet-*/blacklist/*")
			r.ok(os.Remove(records[len(records)-3+lost]))
			r.ok(v.Start())
			r.pass(time.Second)
			if got, want := r.status(v).Blacklist.Entries, 3*(lost+1); got != want {
				r.t.Fatalf("%d entries, want %d", got, want)
			}
		}
	})
}

func TestAWholeBlacklistIsNotFetchedAgain(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		for range 2 {
			r.revoke(r.add())
			before := r.stored(v, "fleet-*/blacklist/*")
			r.ok(v.Reboot())
			r.pass(time.Minute)
			if after := r.stored(v, "fleet-*/blacklist/*"); !slices.Equal(before, after) {
				r.t.Fatalf("a restart turned %q into %q", before, after)
			}
		}
	})
}

func TestADaemonThatNeverRestartsMendsItsEnrolment(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		v.SetCoverage(false)
		good := map[string][]byte{}
		for _, path := range r.stored(v, "unit*") {
			good[path], _ = os.ReadFile(path)
			r.ok(os.WriteFile(path, []byte("rot"), 0o600))
		}
		r.pass(25 * time.Hour)
		for path, want := range good {
			if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
				r.t.Errorf("after a day %s is not mended", path)
			}
		}
	})
}

func TestAnUnreadableReportHoldsUpNoOther(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		sender, v := r.add(), r.add()
		v.SetCoverage(false)
		for range 3 {
			r.ok(v.App.Report(r.t.Context(), client.Report{ID: r.send(sender, "bad").ID, Reason: "test"}))
		}
		first, aside := r.stored(v, "fleet-*/reports/1")[0], filepath.Join(r.Dir, "aside")
		r.ok(os.Rename(first, aside))
		r.ok(os.Mkdir(first, 0o700))
		v.SetCoverage(true)
		r.pass(2 * time.Minute)
		if s := r.status(v); len(r.reportsOf(sender)) != 2 || s.Reports.Queued != 1 || !strings.Contains(strings.Join(s.Warnings, "\n"), first) {
			r.t.Fatalf("the authority has %d reports, and the status is %+v", len(r.reportsOf(sender)), s)
		}
		r.ok(os.Remove(first))
		r.ok(os.Rename(aside, first))
		r.pass(time.Minute)
		if s := r.status(v); len(r.reportsOf(sender)) != 3 || len(s.Warnings) > 0 {
			r.t.Fatalf("once readable: %d reports, and the status is %+v", len(r.reportsOf(sender)), s)
		}
	})
}

func TestAReportMadeDuringAnEnrolmentIsQueuedOrRefused(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		sender, v := r.add(), r.NewVehicle("reporter")
		ticket, err := r.Authority.AddVehicle(r.t.Context(), v.Name)
		r.ok(err)
		r.ok(v.Start())
		r.ok(v.Enroll(r.t.Context(), ticket))
		report := client.Report{Frame: r.frameOf(sender, "bad"), Reason: "test"}
		acknowledged := 0
		for range 4 {
			var enrolled atomic.Bool
			var reporter sync.WaitGroup
			reporter.Go(func() {
				for n := 0; n < 200 && !enrolled.Load(); n++ {
					if v.Daemon.Report(report) == nil {
						acknowledged++
					}
				}
			})
			err := v.Enroll(r.t.Context(), ticket)
			enrolled.Store(true)
			reporter.Wait()
			r.ok(err)
			r.pass(2 * time.Second)
			if s := r.status(v).Reports; s.Queued+int(s.Sent) < acknowledged {
				r.t.Fatalf("%d reports were acknowledged, and the daemon knows of %+v", acknowledged, s)
			}
		}
	})
}

func TestAnEnrolmentThatCannotBeStoredLeavesTheOldOneRunning(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		ticket, err := r.Authority.AddVehicle(r.t.Context(), "other")
		r.ok(err)
		path := r.stored(a, "unit")[0]
		r.ok(os.Remove(path))
		r.ok(os.Mkdir(path, 0o700))
		request := client.EnrollRequest{Token: ticket.Token.Encode(), Replace: true}
		_, err = a.Daemon.Enroll(r.t.Context(), request, nil)
		r.refused(err, client.Failed, path, "same enrolment token")
		r.pass(2 * r.Params.Window)
		r.expect("delivered", a, b)

		r.ok(os.Remove(path))
		_, err = a.Daemon.Enroll(r.t.Context(), request, nil)
		r.ok(err)
		r.expect("delivered", a, b)
	})
}

func TestAnEnrolmentThatCannotBeReadBackShowsInStatus(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		ticket, err := r.Authority.AddVehicle(r.t.Context(), "other")
		r.ok(err)
		r.revoke(r.add()) // which makes the fleet's folder
		r.pass(time.Second)
		wsm := r.frameOf(b, "once")
		r.expectFrame("delivered", wsm, a)
		path := filepath.Join(r.stored(a, "fleet-*")[0], "reports")
		r.ok(os.RemoveAll(path))
		r.ok(os.WriteFile(path, nil, 0o600))
		request := client.EnrollRequest{Token: ticket.Token.Encode(), Replace: true}
		_, err = a.Daemon.Enroll(r.t.Context(), request, nil)
		r.refused(err, client.Failed, path, "same enrolment token")
		if s := r.status(a); s.State != client.NotEnrolled || !strings.Contains(s.Problem, path) {
			r.t.Fatalf("with the old keys erased, the state is %s: %q", s.State, s.Problem)
		}

		r.ok(os.Remove(path))
		_, err = a.Daemon.Enroll(r.t.Context(), request, nil)
		r.ok(err)
		r.expectFrame("stale", wsm, a)
		r.pass(2 * r.Params.Window)
		r.expect("delivered", a, b)
	})
}

func TestACrashIsRememberedThroughARunWithNoEnrolment(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.NewVehicle("b")
		ticket, err := r.Authority.AddVehicle(r.t.Context(), b.Name)
		r.ok(err)
		r.ok(b.Start())
		r.ok(b.Enroll(r.t.Context(), ticket))
		wsm := r.frameOf(a, "once")
		r.expectFrame("delivered", wsm, b)
		r.ok(b.Stop())
		r.ok(os.Remove(r.stored(b, "replay.note")[0]))
		for _, path := range r.stored(b, "unit*") {
			r.ok(os.WriteFile(path, nil, 0o600))
		}
		r.ok(b.Start())
		r.ok(b.Stop())
		r.ok(b.Start())
		r.ok(b.Enroll(r.t.Context(), ticket))
		r.expectFrame("stale", wsm, b)
	})
}
