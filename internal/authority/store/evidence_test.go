package store

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

func TestEvidenceIsBoundedAndKeptFromOtherReports(t *testing.T) {
	onStores(t, func(t *testing.T, s *Store) {
		give := func(period pseudonym.Period, reporter uint32, lots ...int64) {
			for _, lot := range lots {
				e := Evidence{Period: period, Reporter: reporter, Lot: lot, Sent: epoch}
				update(t, s, func(tx *Tx) error { return tx.Evidence().Add(ctx, e, EvidenceLimits{Reporters: 2, PerReporter: 3}) })
			}
		}
		check := func(period pseudonym.Period, want ...int64) {
			t.Helper()
			var lots []int64
			for _, e := range testutil.Must(Collect(s.Evidence().Of(ctx, period))) {
				lots = append(lots, e.Lot)
			}
			if !slices.Equal(lots, want) {
				t.Errorf("period %d has the lots %v, want %v", period, lots, want)
			}
		}
		give(7, 3, 50, 40, 40, 60, -10, 70, 30)
		give(7, 1, 5)
		give(7, 2, -99) // the period has all its reporters
		give(7, 1, 4)
		give(8, 2, 1)
		for frame := range byte(20) {
			add(t, s, ReportLimits{2, 2}, report(3, 1, frame, Proven, false))
		}
		check(7, -10, 30, 40, 4, 5)
		update(t, s, func(tx *Tx) error { return tx.Evidence().Expire(ctx, 8) })
		check(7)
		if periods := testutil.Must(Collect(s.Evidence().Periods(ctx))); !slices.Equal(periods, []pseudonym.Period{8}) {
			t.Errorf("the periods are %v", periods)
		}
	})
}

func TestEvidenceReadsBackAndMakesLeads(t *testing.T) {
	onStores(t, func(t *testing.T, s *Store) {
		later := epoch.Add(time.Second)
		all := []Evidence{
			{Period: 7, Reporter: 1, Lot: 1, Sent: epoch},
			{Period: 7, Reporter: 1, Lot: 2, Sent: epoch, Right: pseudonym.KeySet{0xFF}, Vehicle: 2, Generation: 1},
			{Period: 7, Reporter: 1, Lot: 3, Sent: epoch, Right: pseudonym.KeySet{0: 0x1FF, 15: 1 << 63}, Vehicle: 3, Generation: 1},
			{Period: 7, Reporter: 2, Lot: 1, Sent: later, Right: pseudonym.KeySet{3: 1}, Vehicle: 3, Generation: 1},
		}
		for _, e := range all {
			update(t, s, func(tx *Tx) error { return tx.Evidence().Add(ctx, e, EvidenceLimits{9, 9}) })
		}
		if got := testutil.Must(Collect(s.Evidence().Of(ctx, 7))); !slices.Equal(got, all) {
			t.Errorf("got %+v", got)
		}
		want := []Lead{
			{Vehicle: vehicle(3, 1).Name, Generation: 1, Reports: 2, Reporters: 2, RightTags: 10, First: epoch, Last: later},
			{Vehicle: vehicle(2, 1).Name, Generation: 1, Reports: 1, Reporters: 1, RightTags: 8, First: epoch, Last: epoch},
		}
		if got := testutil.Must(Collect(s.Evidence().Leads(ctx))); !slices.Equal(got, want) {
			t.Errorf("got %+v", got)
		}
	})
}

func TestAutomaticReportsNeverDisplaceApplications(t *testing.T) {
	for name, limits := range map[string]ReportLimits{"total": {PerReporter: 99, Total: 3}, "one reporter's": {PerReporter: 3, Total: 99}} {
		t.Run(name, func(t *testing.T) {
			onStores(t, func(t *testing.T, s *Store) {
				after := func(frame byte, automatic bool, want ...byte) {
					t.Helper()
					add(t, s, limits, report(1, 3, frame, Proven, automatic))
					var frames []byte
					for _, r := range testutil.Must(Collect(s.Reports(ctx, 3))) {
						frames = append(frames, r.FrameID...)
					}
					if !bytes.Equal(frames, want) {
						t.Fatalf("kept frames %v, want %v", frames, want)
					}
				}
				after(1, false, 1)
				after(2, true, 1, 2)
				after(3, true, 1, 2, 3)
				after(4, true, 1, 3, 4)
				after(5, false, 1, 4, 5)
				after(6, false, 1, 5, 6)
				after(7, true, 1, 5, 6)
				after(8, false, 5, 6, 8)
			})
		})
	}
}

func TestTwoReportsOfAFrameKeepTheBetterCopyAndTheApplicationsWord(t *testing.T) {
	onStores(t, func(t *testing.T, s *Store) {
		pair := func(frame byte) (application, daemon Report) {
			application, daemon = report(1, 3, frame, Proven, false), report(1, 3, frame, Proven, true)
			application.Reason, application.Intact = "no ice", false
			daemon.Reason, daemon.Intact, daemon.Data = "replay", true, []byte("intact")
			return application, daemon
		}
		a1, d1 := pair(1)
		a2, d2 := pair(2)
		add(t, s, ReportLimits{9, 9}, a1, d1, d2, a2)
		got := testutil.Must(Collect(s.Reports(ctx, 3)))
		if len(got) != 2 || slices.ContainsFunc(got, func(r Report) bool {
			return r.Automatic || r.Reason != "no ice" || !r.Intact || string(r.Data) != "intact"
		}) {
			t.Errorf("got %+v", got)
		}
	})
}

func TestAnAlteredTrailerCountsOnlyAsThat(t *testing.T) {
	onStores(t, func(t *testing.T, s *Store) {
		for frame, c := range []struct {
			vehicle           uint32
			reason            string
			automatic, intact bool
			outcome           string
		}{
			{2, "tags", true, false, "altered"},
			{2, "legendre", true, false, "altered"},
			{2, "replay", true, false, "altered"},
			{3, "replay", true, true, "proven"},
			// A liar does not escape by spoiling one of its own tags.
			{3, "no ice", false, false, "proven"},
			{3, "false entry", true, false, "proven"},
			{3, "", false, false, "proven"},
		} {
			r := report(1, c.vehicle, byte(frame), Proven, c.automatic)
			r.Reason, r.Intact = c.reason, c.intact
			add(t, s, ReportLimits{9, 9}, r)
			if r.Outcome() != c.outcome {
				t.Errorf("%+v is %s", c, r.Outcome())
			}
		}
		groups := testutil.Must(Collect(s.ReportGroups(ctx)))
		for i := range groups {
			groups[i].First, groups[i].Last = time.Time{}, time.Time{}
		}
		want := []ReportGroup{
			{Vehicle: vehicle(3, 1).Name, Generation: 1, Reporters: 1, Frames: 4, Open: 4, Proven: 4, Automatic: 2},
			{Vehicle: vehicle(2, 1).Name, Generation: 1, Altered: 3, Open: 3},
		}
		if !slices.Equal(groups, want) {
			t.Errorf("got %+v", groups)
		}
	})
}
