package sim

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
	"github.com/v2vauth/obud/wsmp"
)

// untilReported is longer than a daemon samples a forgery and delays its report.
const untilReported = 2*time.Minute + 5*time.Second

func (r rig) revoke(v *Vehicle) {
	r.t.Helper()
	_, err := r.Authority.Revoke(r.t.Context(), v.Name, "")
	r.ok(err)
	synctest.Wait()
}

func (r rig) reportsOf(v *Vehicle) (reports []store.Report) {
	r.t.Helper()
	for report, err := range r.Authority.Reports(r.t.Context(), v.Name) {
		r.ok(err)
		reports = append(reports, report)
	}
	return reports
}

// sealWithStolenKeys seals a frame with what is in a vehicle's keystore, and not
// through its daemon. alter, if not nil, may first change the stored credential.
func (r rig) sealWithStolenKeys(v *Vehicle, psid wsmp.PSID, payload []byte, alter func(credential []byte)) []byte {
	r.t.Helper()
	opened, err := keystore.OpenReadOnly(v.Keystore)
	r.ok(err)
	unit, err := opened.Unit()
	r.ok(err)
	now := pseudonym.TickAt(time.Now())
	c, err := unit.Credential(r.Params.PeriodOf(now))
	r.ok(err)
	if alter != nil {
		encoded, _ := c.MarshalBinary()
		alter(encoded)
		c, err = unit.Identity.ParseCredential(encoded)
		r.ok(err)
	}
	keys, err := pseudonym.NewKeys(c)
	r.ok(err)
	wsm, _, err := frame.Seal(nil, keys, psid, payload, now, pseudonym.Nonce{})
	r.ok(err)
	return wsm
}

func TestReportTraceRevokeRejoin(t *testing.T) {
	simulateProfiles(t, func(r rig) {
		liar, b, c := r.add(), r.add(), r.add()
		in := r.listen(c, client.Filter{Frames: true})
		sent := r.send(liar, "ice")
		for range 2 {
			r.ok(b.App.Report(r.t.Context(), client.Report{ID: sent.ID, Reason: "no ice"}))
		}
		r.ok(c.App.Report(r.t.Context(), client.Report{Frame: in.take(client.MessageEvent)[0].Frame, Reason: "dry road"}))
		r.pass(time.Second)
		groups := 0
		for g, err := range r.Authority.ReportGroups(r.t.Context()) {
			groups++
			if err != nil || g.Vehicle != liar.Name || g.Reporters != 2 || g.Frames != 1 || g.Proven != 1 {
				r.t.Errorf("got %+v, %v", g, err)
			}
		}
		if groups != 1 {
			r.t.Errorf("%d groups of reports", groups)
		}

		r.revoke(liar) // and no time passes
		r.expect("idnt", liar, b)
		r.expect("delivered", c, b)
		if s := r.status(liar); s.State != client.Revoked || !strings.Contains(s.Problem, "aad vehicle rejoin") {
			r.t.Errorf("the revoked unit says %q: %s", s.State, s.Problem)
		}
		r.pass(3 * r.Params.Period)
		r.expect("idnt", liar, b)

		old := r.sealWithStolenKeys(liar, bsm, nil, nil)
		ticket, err := r.Authority.Rejoin(r.t.Context(), liar.Name)
		r.ok(err)
		r.ok(liar.Enroll(r.t.Context(), ticket))
		r.pass(pseudonym.TickLength)
		r.expect("delivered", liar, b)
		r.expect("delivered", b, liar)
		r.expectFrame("idnt", old, b)
		if s := r.status(liar); s.State != client.Ready || s.Generation != 2 {
			r.t.Errorf("after rejoining it says %q, generation %d", s.State, s.Generation)
		}
	})
}

func TestRevocationOutlivesRestartsOutOfCoverage(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		revoked, b := r.add(), r.add()
		r.revoke(revoked)
		r.ok(r.StopAuthority())
		for _, v := range r.Vehicles {
			r.ok(v.Stop())
			r.ok(v.Start())
		}
		r.expect("idnt", revoked, b)
		if s := r.status(revoked); s.State != client.Revoked {
			r.t.Errorf("the revoked unit says %q", s.State)
		}
	})
}

func TestEntriesExpireWithTheLastPeriodGiven(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		revoked, b := r.add(), r.add()
		until := r.status(revoked).Credentials.Until
		r.revoke(revoked)
		r.pass(time.Until(until) - time.Second)
		r.expect("idnt", revoked, b)
		last := r.frameOf(revoked, "last")
		r.pass(r.Params.Freshness)
		r.expectFrame("idnt", last, b)

		r.pass(5 * time.Second)
		r.ok(b.Reboot())
		for _, v := range []*Vehicle{b, r.add()} {
			r.pass(time.Second)
			if r.status(v).Blacklist.Entries != 0 {
				r.t.Errorf("%s still has the entry", v.Name)
			}
		}
	})
}

func TestEntriesHopToVehiclesOutOfCoverage(t *testing.T) {
	simulate(t, Config{Medium: loopback.Config{Range: 100}}, func(r rig) {
		revoked, covered, near, far := r.add(), r.add(), r.add(), r.add()
		for i, v := range []*Vehicle{covered, near, far, revoked} {
			v.Radio.Move(80*float64(i), 0)
			v.SetCoverage(v == covered)
		}
		r.revoke(revoked)
		r.expect("delivered", revoked, far)
		r.pass(3 * time.Second)
		r.expect("idnt", revoked, far)
		if s := r.status(far).Blacklist; s.Entries != 1 || s.Learned != 1 {
			r.t.Errorf("two hops away: %+v", s)
		}
		if s := r.status(revoked); s.State != client.Revoked {
			r.t.Errorf("having heard its own entry, the unit says %q", s.State)
		}
	})
}

func TestForgedAndAlteredEntriesAreIgnored(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		revoked, insider, b := r.add(), r.add(), r.add()
		b.SetCoverage(false)
		r.Air.SetLoss(1)
		r.revoke(revoked)
		f, _ := frame.Open(nil, r.record(func() { r.pass(time.Second) })[0].WSM, 0)
		genuine, _ := r.Params.Split(f.Data)
		r.ok(insider.Stop())
		r.Air.SetLoss(0)

		const header = 3
		var forgeries [][]byte
		for i := header; i < len(genuine.Payload); i++ {
			altered := slices.Clone(genuine.Payload)
			altered[i] ^= 1 << (i % 8)
			forgeries = append(forgeries, altered, genuine.Payload[:i])
		}
		for _, payload := range forgeries {
			r.inject(r.sealWithStolenKeys(insider, daemon.ControlPSID, payload, nil))
			r.pass(20 * time.Millisecond)
		}
		if s := r.status(b).Blacklist; s.Entries != 0 || s.Rejected != uint64(len(forgeries)) {
			r.t.Fatalf("after %d forgeries: %+v", len(forgeries), s)
		}
		r.expect("delivered", revoked, b)
		r.inject(r.sealWithStolenKeys(insider, daemon.ControlPSID, genuine.Payload, nil))
		r.expect("idnt", revoked, b)

		b.SetCoverage(true)
		r.pass(time.Minute)
		if got := r.reportsOf(insider); len(got) != 5 || got[0].Reason != "false entry" || got[0].Verdict != store.Proven {
			r.t.Errorf("the forger has %d reports", len(got))
		}
	})
}

func TestStatusWarnsOfADamagedBlacklistUntilItIsFetchedAgain(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		revoked, b := r.add(), r.add()
		r.revoke(revoked)
		r.ok(b.Stop())
		files, err := filepath.Glob(filepath.Join(b.Keystore, "*", "blacklist", "*"))
		r.ok(err)
		r.ok(os.WriteFile(files[len(files)-1], []byte("rubbish"), 0o600))
		b.SetCoverage(false)
		r.ok(b.Start())
		if got := strings.Join(r.status(b).Warnings, "\n"); !strings.Contains(got, files[len(files)-1]) {
			r.t.Errorf("the warnings are %q", got)
		}
		b.SetCoverage(true)
		r.pass(30 * time.Second)
		r.expect("idnt", revoked, b)
		if got := r.status(b).Warnings; got != nil {
			r.t.Errorf("the warnings are still %q", got)
		}
	})
}

func TestAVictimOfReplaysIsListedAfterAReportedLiar(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		victim, liar, witness := r.add(), r.add(), r.add()
		r.inject(r.record(func() { r.send(victim, "x") })[0].WSM)
		r.ok(witness.App.Report(r.t.Context(), client.Report{ID: r.send(liar, "ice").ID, Reason: "no ice"}))
		r.pass(untilReported)
		var got []string
		for g, err := range r.Authority.ReportGroups(r.t.Context()) {
			r.ok(err)
			got = append(got, fmt.Sprint(g.Vehicle, " ", g.Reporters))
		}
		if want := []string{liar.Name + " 1", victim.Name + " 2"}; !slices.Equal(got, want) {
			r.t.Errorf("got %q, want %q", got, want)
		}
	})
}

func TestNeighboursShareOneRelayBudget(t *testing.T) {
	const entries, span = 16, 2 * time.Minute
	budget := float64(daemon.DefaultSettings().RelayBudget)
	for _, neighbours := range []int{1, 20} {
		simulate(t, Config{}, func(r rig) {
			for range entries {
				v := r.add()
				r.ok(v.Stop())
				r.revoke(v)
			}
			for range neighbours {
				r.add()
			}
			r.pass(10 * time.Second)
			sent, distinct := 0, map[string]bool{}
			for _, aired := range r.record(func() { r.pass(span) }) {
				f, _ := frame.Open(nil, aired.WSM, 0)
				s, _ := r.Params.Split(f.Data)
				sent, distinct[string(s.Payload)] = sent+len(aired.WSM), true
			}
			rate := float64(sent) / span.Seconds()
			r.t.Logf("%d neighbours: %.0f bytes a second, %d of %d entries", neighbours, rate, len(distinct), entries)
			if rate > 1.05*budget || rate < 0.4*budget || len(distinct) < entries*3/4 {
				r.t.Errorf("the budget is %.0f", budget)
			}
		})
	}
}

func TestRelayingCanBeTurnedOffAndOn(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		revoked, b := r.add(), r.add()
		r.ok(b.Daemon.Apply(daemon.Settings{}))
		r.revoke(revoked)
		if aired := r.record(func() { r.pass(time.Minute) }); len(aired) > 0 {
			r.t.Errorf("%d frames with no budget", len(aired))
		}
		r.ok(b.Daemon.Apply(daemon.DefaultSettings()))
		if aired := r.record(func() { r.pass(time.Second) }); len(aired) != 1 {
			r.t.Errorf("%d frames in the first second with a budget", len(aired))
		}
	})
}

func TestTheDaemonReportsReplaysAtALimitedRate(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		for range 20 {
			wsm := r.frameOf(a, "x")
			for _, want := range []string{"delivered", "replay", "replay"} {
				r.expectFrame(want, wsm, b)
			}
		}
		r.pass(untilReported)
		reports := r.reportsOf(a)
		if s := r.status(b).Reports; len(reports) != 5 || s.Sent != 5 || s.Dropped != 15 || !reports[0].Automatic || reports[0].Reason != "replay" {
			r.t.Errorf("%+v, and the authority has %d", s, len(reports))
		}
	})
}

func TestTheDaemonReportsInsidersForgeries(t *testing.T) {
	// The first coefficient of the share, and the handle, in an encoded credential.
	const share = 1 + 5 + 32 + 32 + 16
	for reason, profile := range map[string]pseudonym.Profile{"legendre": pseudonym.Bound, "tags": pseudonym.Compact} {
		simulate(t, Config{Params: shortWindow(profile)}, func(r rig) {
			insider, b := r.add(), r.add()
			r.ok(insider.Stop())
			for i := 0; r.status(b).Dropped[reason] == 0 && i < 50; i++ {
				r.inject(r.sealWithStolenKeys(insider, bsm, fmt.Append(nil, i), func(credential []byte) { credential[share+5] ^= 1 }))
			}
			r.pass(untilReported)
			if s := r.status(b); s.Dropped[reason] != 1 || s.Reports.Sent != 1 {
				r.t.Errorf("%s: dropped %v, reports %+v", reason, s.Dropped, s.Reports)
			}
		})
	}
}

func TestReportsWaitOnDiskThroughARestart(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		r.ok(r.StopAuthority())
		const reason = "fantôme; \"'=1+1"
		r.ok(b.App.Report(r.t.Context(), client.Report{ID: r.send(a, "x").ID, Reason: reason}))
		r.ok(b.Reboot())
		r.pass(time.Minute)
		if s := r.status(b); s.Reports.Queued != 1 || s.Authority.Connected {
			r.t.Fatalf("with no authority: %+v, %+v", s.Reports, s.Authority)
		}
		r.ok(r.StartAuthority(r.t.Context()))
		r.pass(30 * time.Second)
		if got := r.reportsOf(a); len(got) != 1 || got[0].Reason != reason || got[0].Verdict != store.Proven || r.status(b).Reports.Queued != 0 {
			r.t.Errorf("the authority has %+v", got)
		}
	})
}

func TestTheReportQueueIsBounded(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		b.SetCoverage(false)
		report := client.Report{ID: r.send(a, "x").ID, Reason: "again"}
		for range 1000 {
			r.ok(b.Daemon.Report(report))
		}
		r.refused(b.App.Report(r.t.Context(), report), client.Busy, "1000")
		files, err := filepath.Glob(filepath.Join(b.Keystore, "*", "reports", "*"))
		r.ok(err)
		if len(files) != 1000 {
			r.t.Fatalf("%d files", len(files))
		}

		// A damaged one does not hold up the rest, and nor does the authority's rate limit for ever.
		r.ok(os.WriteFile(files[0], []byte("rubbish"), 0o600))
		b.SetCoverage(true)
		r.pass(5 * time.Minute)
		if s := r.status(b).Reports; s.Dropped != 1 || s.Sent < 10 || int(s.Sent)+s.Queued != 999 {
			r.t.Errorf("got %+v", s)
		}
	})
}

func TestBadReportsAreRefused(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		id := r.send(a, "x").ID
		plain, err := wsmp.AppendUnsecured(nil, bsm, []byte("plain"))
		r.ok(err)
		for words, report := range map[string]client.Report{
			"needs a reason": {ID: id, Reason: " "},
			"either":         {Reason: "x"},
			"hexadecimal":    {ID: "12", Reason: "x"},
			"(unsealed)":     {Frame: plain, Reason: "x"},
			"256":            {ID: id, Reason: strings.Repeat("x", 257)},
		} {
			r.refused(b.App.Report(r.t.Context(), report), client.BadRequest, words)
		}

		// Four megabytes later the id is forgotten, but the newest is not.
		var newest client.Sent
		for range 2200 {
			newest, err = a.Daemon.Send(client.Outgoing{PSID: bsm, Payload: bytes.Repeat([]byte{1}, 1700)})
			r.ok(err)
			synctest.Wait()
		}
		r.refused(b.App.Report(r.t.Context(), client.Report{ID: id, Reason: "x"}), client.NotFound, "report the frame")
		r.ok(b.App.Report(r.t.Context(), client.Report{ID: newest.ID, Reason: "x"}))
	})
}
