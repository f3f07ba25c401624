package authority

import (
	"fmt"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

// BenchmarkTrace traces in a fleet of 1,000 and one of 100,000 by turns, and fails
// if the larger costs more than twice as much. Bound finds roots; compact, whose
// cost is mostly the store's, reads the serial.
func BenchmarkTrace(b *testing.B) {
	for _, engine := range []string{"sqlite", "postgres"} {
		for _, profile := range []pseudonym.Profile{pseudonym.Bound, pseudonym.Guarded, pseudonym.Compact} {
			b.Run(engine+"/"+profile.String(), func(b *testing.B) {
				type fleet struct {
					*site
					frames  [][]byte
					senders []uint32
					spent   time.Duration
				}
				var fleets [2]fleet
				for i, size := range []int{1000, 100_000} {
					p, database := testParams(), ""
					if p.Profile = profile; engine == "postgres" {
						database = pgtest.Database(b)
					}
					f := &fleets[i]
					f.site = newSite(b, p, database)
					importFleet(f.site, "v", size)
					f.frames, f.senders = framesOf(f.site, 1000)
				}
				for n := 0; b.Loop(); n++ {
					for i := range fleets {
						f, start := &fleets[i], time.Now()
						f.mustTrace(f.frames[n%1000], f.senders[n%1000])
						f.spent += time.Since(start)
					}
				}
				ratio := float64(fleets[1].spent) / float64(fleets[0].spent)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(float64(fleets[0].spent.Microseconds())/float64(b.N), "µs/1k")
				b.ReportMetric(float64(fleets[1].spent.Microseconds())/float64(b.N), "µs/100k")
				if b.ReportMetric(ratio, "ratio"); ratio > 2 {
					b.Errorf("the larger fleet costs %.2f times as much", ratio)
				}
			})
		}
	}
}

// BenchmarkRevocation times one revocation's way to 2,000 waiting vehicles, which
// run in the same process.
func BenchmarkRevocation(b *testing.B) {
	const vehicles = 2000
	s := newSite(b, testParams(), "")
	s.configure(func(c *Config) { c.AddressRate = 10_000 })
	heard := make(chan error, vehicles)
	for _, ticket := range importFleet(s, "v", vehicles) {
		u := s.redeem(ticket)
		testutil.Must(u.Identity(s.ctx))
		go func() {
			for page, err := (uplink.Blacklist{}), error(nil); err == nil; {
				if page, err = u.Blacklist(s.ctx, page.Next, uplink.MaxWait); s.ctx.Err() == nil && (err != nil || len(page.Entries) > 0) {
					heard <- err
				}
			}
		}()
	}
	var cpu time.Duration
	for n := 0; b.Loop(); n++ {
		b.StopTimer()
		name := fmt.Sprint("target", n)
		s.enrol(name).provision()
		time.Sleep(2 * time.Second) // until all are waiting again
		b.StartTimer()
		start := testutil.CPUTime(b)
		testutil.Must(s.Revoke(s.ctx, name, ""))
		for range vehicles {
			testutil.OK(b, <-heard)
		}
		cpu += testutil.CPUTime(b) - start
	}
	b.ReportMetric(float64(cpu.Milliseconds())/float64(b.N), "cpu-ms/op")
}
