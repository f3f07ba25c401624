package authority

import (
	"encoding/hex"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/uplink"
)

// ana is an operator with a name.
func (s *site) ana() Actions { return s.As("console ana").Actions() }

// byAna returns ana's lines of the audit log.
func (s *site) byAna() (lines []string) {
	for _, e := range testutil.Must(store.Collect(s.Audit(s.ctx, "", time.Time{}))) {
		if e.Actor == "console ana" {
			lines = append(lines, strings.Join(strings.Fields(fmt.Sprint(e.Action, " ", e.Name, " ", e.Detail)), " "))
		}
	}
	return lines
}

func (s *site) labels(name string) string {
	n := s.record(name).Number
	return Labels(testutil.Must(s.store.Labels(s.ctx, n, n))[n]).String()
}

func wantLines(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func wantRefusal(t *testing.T, err, kind error, text string) {
	t.Helper()
	testutil.WantErr(t, err, kind)
	testutil.WantText(t, err, text)
}

func TestRenameTakesHistoryAndReportsAlong(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		sender, reporter := s.enrol("bsu-1"), s.enrol("van")
		waiting := testutil.Must(s.AddVehicle(s.ctx, "trma"))
		testutil.OK(t, reporter.report(s.seal(sender.provision(), "x")))
		testutil.Must(s.Actions().Label(s.ctx, "bsu-1", Labels{"depot": "north"}))
		for _, names := range [][2]string{{"bsu-1", " bus-1 "}, {"van", "Van"}, {"trma", "tram"}} {
			if r := testutil.Must(s.ana().Rename(s.ctx, names[0], names[1])); len(r.Warnings) > 0 {
				t.Errorf("%+v", r)
			}
		}
		if r := testutil.Must(store.Collect(s.Reports(s.ctx, "bus-1"))); len(r) != 1 || r[0].VehicleName != "bus-1" || r[0].ReporterName != "Van" {
			t.Errorf("reports: %+v", r)
		}
		if log := testutil.Must(store.Collect(s.Audit(s.ctx, "bus-1", time.Time{}))); log[0].Action != store.Added || log[0].Name != "bus-1" || s.labels("bus-1") != "depot=north" {
			t.Errorf("history: %+v", log)
		}
		wantLines(t, s.byAna(), `rename bus-1 from "bsu-1" to "bus-1"`, `rename Van from "van" to "Van"`, `rename tram from "trma" to "tram"`)
		testutil.Must(sender.Identity(s.ctx))
		if e := testutil.Must(s.connect(newKey()).Enroll(s.ctx, waiting.Token.Secret)); e.Name != "tram" {
			t.Errorf("enrolled as %q", e.Name)
		}

		wantRefusal(t, testutil.Err(s.Revoke(s.ctx, "bsu-1", "")), ErrNotFound, `renamed, and is now "bus-1"`)
		wantRefusal(t, testutil.Err(s.ana().Rename(s.ctx, "tram", "bus-1")), ErrConflict, "already a vehicle")
		wantRefusal(t, testutil.Err(s.ana().Rename(s.ctx, "tram", "\x1b[2J")), ErrInvalid, "cannot be shown")
		wantLines(t, testutil.Must(s.ana().Rename(s.ctx, "tram", "BUS 01")).Warnings, `"BUS 01" is easily taken for "bus-1", which is another vehicle`)
		testutil.Must(s.AddVehicle(s.ctx, "bsu-1"))
		if s.labels("bsu-1") != "" || len(testutil.Must(store.Collect(s.Reports(s.ctx, "bsu-1")))) > 0 {
			t.Error("a new vehicle inherits from the last that had its name")
		}
	})
}

func TestANearNameIsSuggestedButNeverTaken(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.enrol("car-08")
		wantRefusal(t, testutil.Err(s.Revoke(s.ctx, "CAR-08", "")), ErrNotFound, `did you mean "car-08"?`)
		wantRefusal(t, testutil.Err(store.Collect(s.Reports(s.ctx, "car8"))), ErrNotFound, `did you mean "car-08"?`)
		wantRefusal(t, testutil.Err(s.Rejoin(s.ctx, "tram")), ErrNotFound, "see `aad vehicle list`")
		if !s.record("car-08").Revoked.IsZero() {
			t.Error("revoked by another name")
		}
	})
}

func TestRemoveFreesTheNameButNotTheNumber(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		s.enrol("used")
		ticket := testutil.Must(s.AddVehicle(s.ctx, "tpyo"))
		testutil.Must(s.Actions().Label(s.ctx, "tpyo", Labels{"a": "b"}))
		testutil.Must(s.Actions().Rename(s.ctx, "tpyo", "typo"))
		gone := s.record("typo")
		testutil.Must(s.ana().Remove(s.ctx, "typo"))
		testutil.WantErr(t, testutil.Err(s.connect(newKey()).Enroll(s.ctx, ticket.Token.Secret)), uplink.ErrTokenUnknown)
		wantLines(t, s.byAna(), "remove typo")

		classes := map[int]bool{s.record("used").Class: true, gone.Class: true}
		for i, name := range []string{"typo", "fourth"} {
			testutil.Must(s.AddVehicle(s.ctx, name))
			v := s.record(name)
			if classes[v.Class] = true; v.Number != gone.Number+1+uint32(i) || s.labels(name) != "" {
				t.Errorf("%s has number %d after %d was removed", name, v.Number, gone.Number)
			}
		}
		if len(classes) != s.params.Classes {
			t.Errorf("the first round has the classes %v", classes)
		}

		testutil.Must(s.Revoke(s.ctx, "fourth", ""))
		testutil.Must(s.ana().Remove(s.ctx, "fourth"))
		testutil.Must(s.Revoke(s.ctx, "used", ""))
		testutil.Must(s.Rejoin(s.ctx, "used")) // waiting again, but its first unit's frames must still trace
		wantRefusal(t, testutil.Err(s.ana().Remove(s.ctx, "used")), ErrConflict, "aad vehicle retire")
	})
}

func TestRemoveWaitsOutWhatARestoreForgot(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		ticket := testutil.Must(s.AddVehicle(s.ctx, "late"))
		backup := filepath.Join(t.TempDir(), "backup")
		testutil.OK(t, s.Backup(s.ctx, backup, noProgress))
		s.redeem(ticket).provision()
		r := restoreSite(t, backup, "")
		wantRefusal(t, testutil.Err(r.ana().Remove(s.ctx, "late")), ErrConflict, "may have enrolled after the backup")
		testutil.Must(r.AddVehicle(s.ctx, "since"))
		testutil.Must(r.ana().Remove(s.ctx, "since"))
		time.Sleep(s.params.Window + 2*s.params.Period)
		testutil.Must(r.ana().Remove(s.ctx, "late"))
	})
}

func TestRetiringBlacklistsButIsKeptApart(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		cars := s.riders(4)
		found(t, platoon, cars[:3]...)
		testutil.OK(t, cars[3].report(s.seal(cars[0].keys, "x")))
		if r := testutil.Must(s.ana().Retire(s.ctx, "car0", "sold")); !r.Retired || r.Already || r.ListedUntil.IsZero() || !s.record("car0").Retired {
			t.Errorf("%+v", r)
		}
		entries, _ := cars[3].blacklist(uplink.Cursor{})
		if len(entries) != 1 || !s.listed(entries, cars[0].keys[entries[0].Last()]) {
			t.Errorf("%d entries, and its keys pass", len(entries))
		}
		testutil.WantErr(t, testutil.Err(cars[0].Credentials(s.ctx, 0, 1)), uplink.ErrRevoked)
		if c, g := s.onlyCluster(), testutil.Must(store.Collect(s.ReportGroups(s.ctx)))[0]; len(c.Members) != 2 || !g.Retired {
			t.Errorf("%+v, %+v", c, g)
		}
		if r := testutil.Must(s.ana().Retire(s.ctx, "car0", "again")); !r.Already || r.Relisted {
			t.Errorf("twice: %+v", r)
		}
		wantRefusal(t, testutil.Err(s.AddVehicle(s.ctx, "car0")), ErrConflict, "which is retired")

		if r := testutil.Must(s.As("console ana").Revoke(s.ctx, "car0", "forging")); !r.Relisted || s.record("car0").Retired {
			t.Errorf("revoking the retired: %+v", r)
		}
		testutil.Must(s.ana().Retire(s.ctx, "car0", "cleared"))
		if entries, _ := cars[3].blacklist(uplink.Cursor{}); len(entries) != 1 || !s.record("car0").Retired {
			t.Errorf("%d entries after relisting", len(entries))
		}
		log := s.byAna()
		if !strings.HasPrefix(log[0], "cluster car0 platoon: was retired") {
			t.Error(log[0])
		}
		wantLines(t, log[1:], "retire car0 sold", "revoke car0 forging", "retire car0 cleared")
		s.redeem(testutil.Must(s.Rejoin(s.ctx, "car0"))).provision()
		if s.record("car0").Retired {
			t.Error("still retired after rejoining")
		}
	})
}

func TestLabelsAndTheirLimits(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		testutil.Must(s.AddVehicle(s.ctx, "a"))
		set := func(l Labels) error { return testutil.Err(s.ana().Label(s.ctx, "a", l)) }
		testutil.OK(t, set(Labels{"Licence Plate": " AB  1 ", "depot": "'); --<b>", "driver": "Jo"}))
		testutil.OK(t, set(Labels{"DRIVER": "", "depot": "'); --<b>"}))
		testutil.OK(t, set(Labels{"absent": ""}))
		many := Labels{}
		for i := range maxLabels - 1 {
			many[fmt.Sprint("l", i)] = "x"
		}
		for want, l := range map[string]Labels{
			"the limit is 32": many, "longer than 256": {"x": strings.Repeat("é", 257)}, "cannot be shown": {"x": "a\x00"},
			"letters or digits": {"?": "x"}, "given twice": {"X": "1", "x": "2"}, "1 to 64": {strings.Repeat("n", 65): "x"},
		} {
			wantRefusal(t, set(l), ErrInvalid, want)
		}
		if got := s.labels("a"); got != "depot='); --<b>, licence_plate=AB 1" {
			t.Error(got)
		}
		wantLines(t, s.byAna(), "label a depot, driver, licence_plate", "label a driver")
		maps.DeleteFunc(many, func(name, _ string) bool { return name == "l0" })
		testutil.OK(t, set(many))
	})
}

func TestTheOperatorDissolvesACluster(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		cars := s.riders(4)
		found(t, platoon, cars[:3]...)
		wantRefusal(t, testutil.Err(s.ana().Dissolve(s.ctx, "platon", "")), ErrNotFound, `did you mean "platoon"?`)
		testutil.WantText(t, cars[3].join("platon"), `did you mean "platoon"?`)
		wantRefusal(t, testutil.Err(s.ana().Dissolve(s.ctx, "\x00", "")), ErrInvalid, "not a cluster name")

		before, asked := testutil.Must(cars[0].Memberships(s.ctx, "", 0)), time.Now()
		woken := make(chan uplink.Memberships)
		go func() { woken <- testutil.Must(cars[0].Memberships(s.ctx, before.Version, uplink.MaxWait)) }()
		d := testutil.Must(s.ana().Dissolve(s.ctx, "Platoon", "trial over"))
		if d.Already || d.Members != 3 || d.Ends.Sub(asked) < 2*time.Second || time.Until(d.Ends) > 2*time.Second+s.params.Step {
			t.Errorf("%+v at %v", d, asked)
		}
		if m := (<-woken).Items[0]; !m.Ends.Equal(d.Ends) || s.onlyCluster().State != "ending" {
			t.Errorf("a member learns %+v", m)
		}
		testutil.WantErr(t, cars[3].join("platoon"), uplink.ErrClusterEnded)
		if again := testutil.Must(s.ana().Dissolve(s.ctx, "platoon", "")); !again.Already || !again.Ends.Equal(d.Ends) {
			t.Errorf("twice: %+v", again)
		}
		wantLines(t, s.byAna(), "dissolve platoon: dissolved from "+d.Ends.Format(time.RFC3339)+"; trial over")

		testutil.OK(t, cars[3].form("early"))
		testutil.Must(s.ana().Dissolve(s.ctx, "early", ""))
		if c := testutil.Must(s.ana().Cluster(s.ctx, "early")); c.State != "abandoned" {
			t.Errorf("%+v", c)
		}
	})
}

func TestAReportShowsItsPayload(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		reporter, keys := s.enrol("reporter"), s.enrol("sender").provision()
		// A BSM whose count is 7 and whose id is 31325442, and every other bit zero.
		message := append(testutil.Must(hex.DecodeString("00142501cc4c951080")), make([]byte, 31)...)
		for _, payload := range []string{"ice <b>\non the \"bridge\"", "\x1b[2J", "\u202Eabc", "\xff\x00", "", string(message)} {
			testutil.OK(t, reporter.report(s.seal(keys, payload)))
		}
		var got []string
		for _, r := range testutil.Must(store.Collect(s.Reports(s.ctx, "sender"))) {
			summary, _, _ := strings.Cut(ViewReport(s.Service, r).Summary(), ", second")
			got = append(got, summary)
		}
		wantLines(t, got, `"ice <b>\non the \"bridge\""`, "1b5b324a", "e280ae616263", "ff00", "", "BSM id 31325442 count 7")
	})
}

func TestHandlingReports(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		reporter, a, b := s.enrol("reporter"), s.enrol("a").provision(), s.enrol("b").provision()
		replayed := s.seal(b, "x")
		for range 3 {
			testutil.OK(t, reporter.report(s.seal(a, "x")))
		}
		testutil.OK(t, reporter.Report(s.ctx, uplink.Report{PSID: testPSID, Data: replayed, Reason: "replay", Automatic: true}))
		junk := s.seal(a, "x")
		junk[0] ^= 1
		testutil.OK(t, reporter.report(junk))
		step := func(h Handling, changed int, open string) {
			t.Helper()
			n, counts := testutil.Must(s.ana().Handle(s.ctx, h)), Labels{}
			for _, g := range testutil.Must(store.Collect(s.ReportGroups(s.ctx))) {
				counts[g.Vehicle] = fmt.Sprint(g.Open, "/", g.Frames)
			}
			if n != changed || counts.String() != open {
				t.Errorf("%+v changed %d, leaving %v", h, n, counts)
			}
		}
		step(Handling{Vehicle: "a", Through: 2, Note: "mended"}, 2, "=1/1, a=1/3, b=1/1")
		step(Handling{IDs: []int64{2, 3, 4, 4}}, 2, "=1/1, a=0/3, b=0/1")
		step(Handling{Vehicle: "a"}, 0, "=1/1, a=0/3, b=0/1")
		step(Handling{Untraceable: true}, 1, "=0/1, a=0/3, b=0/1")
		wantRefusal(t, testutil.Err(s.ana().Handle(s.ctx, Handling{IDs: []int64{2, 99}, Reopen: true})), ErrNotFound, "no report 99")
		step(Handling{IDs: []int64{1}, Reopen: true}, 1, "=0/1, a=1/3, b=0/1")
		testutil.OK(t, reporter.report(replayed)) // an application's complaint of a handled frame is news
		step(Handling{Vehicle: "reporter"}, 0, "=0/1, a=1/3, b=1/1")
		if r := testutil.Must(store.Collect(s.Reports(s.ctx, "a"))); r[0].HandledBy != "" || r[1].HandledBy != "console ana" || r[1].Handled.IsZero() {
			t.Errorf("%+v", r)
		}
		wantLines(t, s.byAna(), "handle a reports: 2; mended", "handle a reports: 1", "handle b reports: 1", "handle reports: 1", "reopen a reports: 1")
		for _, h := range []Handling{{}, {Vehicle: "a", Untraceable: true}, {Vehicle: "a", IDs: []int64{1}}, {IDs: make([]int64, maxHandledIDs+1)}} {
			testutil.WantErr(t, testutil.Err(s.ana().Handle(s.ctx, h)), ErrInvalid)
		}
	})
}

// TestABackupCarriesTheOperatorsRecords restores each engine's backup to the other.
func TestABackupCarriesTheOperatorsRecords(t *testing.T) {
	for name, databases := range map[string]func(*testing.T) (from, to string){
		"to postgres": func(t *testing.T) (string, string) { return "", pgtest.Database(t) },
		"to sqlite":   func(t *testing.T) (string, string) { return pgtest.Database(t), "" },
	} {
		t.Run(name, func(t *testing.T) {
			from, to := databases(t)
			s := newSite(t, testParams(), from)
			testutil.OK(t, s.enrol("reporter").report(s.seal(s.enrol("old").provision(), "x")))
			testutil.Must(s.AddVehicle(s.ctx, "typo"))
			testutil.Must(s.ana().Remove(s.ctx, "typo"))
			testutil.Must(s.ana().Rename(s.ctx, "old", "new"))
			testutil.Must(s.ana().Label(s.ctx, "new", Labels{"depot": "Süd"}))
			testutil.Must(s.ana().Handle(s.ctx, Handling{Vehicle: "new"}))
			testutil.Must(s.ana().Retire(s.ctx, "new", ""))
			backup := filepath.Join(t.TempDir(), "backup")
			testutil.OK(t, s.Backup(s.ctx, backup, noProgress))

			r := restoreSite(t, backup, to)
			wantLines(t, r.byAna(), s.byAna()...)
			testutil.WantText(t, testutil.Err(r.Rejoin(s.ctx, "old")), `is now "new"`)
			testutil.Must(r.AddVehicle(s.ctx, "next"))
			report := testutil.Must(store.Collect(r.Reports(s.ctx, "new")))[0]
			if r.record("next").Number != 4 || !r.record("new").Retired || r.labels("new") != "depot=Süd" || report.HandledBy != "console ana" || report.Handled.IsZero() {
				t.Errorf("%+v, %+v, %+v", r.record("next"), r.record("new"), report)
			}
		})
	}
}
