package authority

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/forge"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

func tracedSite(tb testing.TB) *site {
	p := testParams()
	p.Profile, p.Threshold = pseudonym.Compact, pseudonym.DefaultThreshold
	s := newSite(tb, p, "")
	s.configure(func(c *Config) { c.ReportRate, c.VehicleRate = 1e6, 1e6 })
	return s
}

// forgeries are made with a vehicle's keys, some periods from now.
func (s *site) forgeries(name string, periods pseudonym.Period, count int, plan forge.Plan) (frames [][]byte) {
	n := s.params.PeriodOf(pseudonym.TickAt(time.Now())) + periods
	thief := testutil.Must(forge.Open(testutil.Must(s.issuer.Credentials(s.record(name).Scheme(), n, 1))...))
	random := rand.New(rand.NewPCG(uint64(n), uint64(count)))
	for range count {
		frames = append(frames, thief.Forge(testPSID, nil, s.params.PeriodStart(n), plan, random))
	}
	return frames
}

func (u *unit) reportAll(frames [][]byte) {
	for _, frame := range frames {
		testutil.OK(u.site.tb, u.report(frame))
	}
}

func (s *site) inquire(periods int) Inquiry {
	return testutil.Must(s.Suspects(s.ctx, periods, func(int, int) {}))
}

// A daemon's first five reports in a period may all be of its first minute.
func TestDecoysReportedFirstDoNotFillAReportersQuota(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := tracedSite(t)
		s.enrol("copied")
		for _, name := range []string{"a", "b", "c", "d", "e"} {
			u := s.enrol(name)
			u.reportAll(s.forgeries("copied", 0, 5, forge.Plan{Use: new(pseudonym.KeySet)}))
			u.reportAll(s.forgeries("copied", 0, 20, forge.Plan{}))
		}
		if found := s.inquire(1).Suspects; len(found) != 1 || found[0].Vehicle != "copied" || found[0].Reports != 25 {
			t.Errorf("got %+v", found)
		}
	})
}

func TestEvidenceOutlastsOtherReportsButNotItsLifetime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := tracedSite(t)
		s.configure(func(c *Config) { c.MaxReports, c.MaxReporterReports, c.ReportLifetime = 2, 2, 2*time.Hour })
		keys, reporter := s.enrol("copied").provision(), s.enrol("reporter")
		for n := range pseudonym.Period(3) {
			reporter.reportAll(s.forgeries("copied", n-3, 5, forge.Plan{}))
		}
		reporter.reportAll(s.forgeries("copied", 0, 1, forge.Plan{Use: new(pseudonym.KeySet)}))
		reporter.reportAll(s.forgeries("copied", 1, 1, forge.Plan{})) // nobody can have heard this yet
		damaged := s.forgeries("copied", -5, 1, forge.Plan{})
		damaged[0][len(damaged[0])-3] ^= 1 // its vno, so that it is no evidence
		reporter.reportAll(append(damaged, s.seal(keys, "a"), s.seal(keys, "b")))

		if found := s.inquire(9); found.Scored != 4 || found.Older != 0 || len(found.Suspects) != 1 || len(found.Suspects[0].Periods) != 3 {
			t.Errorf("got %+v", found)
		}
		if found := s.inquire(1); found.Scored != 1 || found.Older != 3 || len(found.Suspects) != 0 {
			t.Errorf("of the last period: %+v", found)
		}
		time.Sleep(4 * time.Hour)
		if found := s.inquire(9); found.Scored != 0 {
			t.Errorf("past its lifetime: %+v", found)
		}
	})
}

// BenchmarkSuspects is `aad suspect list` with 100,000 vehicles, on SQLite.
func BenchmarkSuspects(b *testing.B) {
	s := tracedSite(b)
	importFleet(s, "v", 100_000)
	added := pseudonym.Period(0)
	for _, size := range []struct {
		name               string
		periods, reporters int
	}{{"10 periods of 5 reporters", 10, 5}, {"288 periods of 5", 288, 5}, {"288 periods of 32", 288, 32}} {
		b.Run(size.name, func(b *testing.B) {
			for range size.periods {
				added++
				frames := s.forgeries("v77", added, 5*size.reporters, forge.Plan{})
				testutil.OK(b, s.store.Update(s.ctx, func(tx *store.Tx) error {
					for i, frame := range frames {
						found := testutil.Must(s.issuer.Examine(testPSID, frame, tx.Directory(s.ctx)))
						e := store.Evidence{Period: s.params.PeriodOf(found.Tick), Reporter: uint32(1 + i/5), Lot: int64(i), Right: found.Right}
						testutil.OK(b, tx.Evidence().Add(s.ctx, e, store.EvidenceLimits{Reporters: 33, PerReporter: 5}))
					}
					return nil
				}))
			}
			before := testutil.CPUTime(b)
			for b.Loop() {
				if found := s.inquire(size.periods).Suspects; len(found) != 1 || found[0].Vehicle != "v77" {
					b.Fatalf("got %+v", found)
				}
			}
			b.ReportMetric((testutil.CPUTime(b)-before).Seconds()/float64(b.N), "cpu-s/op")
		})
	}
}
