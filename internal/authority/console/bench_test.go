package console

import (
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	largeFleet, manyReports = 100_000, 500_000
	pageTarget              = 300 * time.Millisecond
)

// BenchmarkPages loads each page of a large fleet, and fails if one takes pageTarget. It
// does so twice: "busy" while the figures of the background are first computed, and
// "settled" afterwards. cpu-ms/op is this process's, so it leaves out PostgreSQL's.
func BenchmarkPages(b *testing.B) {
	targets := []string{
		"/", "/?span=30d", "/add", "/clusters", "/suspects", "/senders", "/senders?offset=40000",
		"/vehicles", "/vehicles?q=car-0123", "/vehicles?q=attention:any&sort=attention", "/vehicles?q=is:offline&sort=-last_seen",
		"/vehicles?q=label:depot=yard-3&sort=version", "/vehicles?sort=last_seen&offset=50000", "/vehicle?name=car-000007",
		"/reports", "/reports?show=applications", "/reports?show=all&before=1000", "/reports?name=car-000007",
		"/reports?untraceable=1&show=applications", "/report?id=499993",
		"/audit", "/audit?action=trace", "/audit?action=revoke", "/audit?name=car-000007", "/audit?actor=nobody",
	}
	for _, engine := range []string{"sqlite", "postgres"} {
		b.Run(engine, func(b *testing.B) {
			var database string
			if engine == "postgres" {
				database = pgtest.Database(b)
			}
			s := newSite(b, database)
			s.fillFleet()
			s.fillReports(database)
			browser := s.signIn(s.admin)
			load := func(phase string, targets []string) {
				for _, target := range targets {
					b.Run(phase+strings.ReplaceAll(target, "/", "_"), func(b *testing.B) {
						s.tb = b
						cpu := testutil.CPUTime(b)
						for b.Loop() {
							browser.get(target).want(http.StatusOK)
						}
						each := b.Elapsed() / time.Duration(b.N)
						b.ReportMetric(0, "ns/op")
						b.ReportMetric(each.Seconds()*1000, "ms/op")
						b.ReportMetric((testutil.CPUTime(b)-cpu).Seconds()*1000/float64(b.N), "cpu-ms/op")
						if each >= pageTarget {
							b.Errorf("it takes %v, and %v of this process's CPU", each, (testutil.CPUTime(b)-cpu)/time.Duration(b.N))
						}
					})
				}
				s.tb = b
			}
			start := time.Now()
			load("busy", []string{"/", "/senders", "/suspects", "/report?id=499993"})
			sums, sumsAge := s.senders.get(s.ctx)
			found, foundAge := s.suspects.get(s.ctx)
			if len(sums.groups) < 40_000 || found.Scored == 0 {
				b.Fatalf("%d senders (%+v), and %d periods scored (%+v)", len(sums.groups), sumsAge, found.Scored, foundAge)
			}
			b.Logf("the sums and the suspects were ready within %v", time.Since(start))
			s.work.group.Wait()
			start = time.Now()
			if size := testutil.Must(surveyFleet(s.ctx, s.service.Fleet())).Summary.Vehicles; size != largeFleet {
				b.Fatalf("the first page counts %d vehicles", size)
			}
			b.Logf("the first page's counts take %v", time.Since(start))
			for _, expires := range []*time.Time{&s.standing.expires, &s.senders.expires, &s.suspects.expires} {
				*expires = time.Now().Add(time.Hour)
			}
			load("settled", targets)
		})
	}
}

// fillFleet enrols vehicles, of which a third are online and a few in trouble, and gives them a month of figures.
func (s *site) fillFleet() {
	const replica, batch = 1, 1000
	now := time.Now()
	s.update(func(tx *store.Tx) error {
		testutil.Must(tx.Fleet().Beat(s.ctx, store.Replica{ID: replica, Seen: now, Expires: now.Add(24 * time.Hour)}))
		drops := map[string]uint64{"stale": 1, "replay": 2, "echo": 3, "tags": 4, "vno": 5, "malformed": 6, "idnt": 7}
		for _, step := range store.Steps {
			for i := range store.Points {
				testutil.OK(s.tb, tx.Fleet().Sample(s.ctx, now.Add(-time.Duration(i)*step), largeFleet/3, drops))
			}
		}
		return nil
	})
	for first := 1; first <= largeFleet; first += batch {
		s.update(func(tx *store.Tx) error {
			var (
				vehicles  []store.Vehicle
				events    []store.Event
				labels    []store.Label
				sightings []store.Sighting
			)
			for n := first; n < first+batch; n++ {
				name, seen := fmt.Sprintf("car-%06d", n), now.Add(-time.Duration(n*7919%largeFleet)*3*time.Second)
				v := store.Vehicle{Number: uint32(n), Name: name, PID: []byte(name), Generation: 1, Locator: []byte(name), Key: []byte(name), Enrolled: now.Add(-1000 * time.Hour)}
				copy(v.Token[:], name)
				health := uplink.Health{State: "ready", Version: fmt.Sprintf("1.%d.0", n%11)}
				if n%50 == 0 {
					health.State, health.Warnings = "radio_down", []string{"clock"}
				}
				vehicles, events = append(vehicles, v), append(events, v.Event(store.Enrolled, "vehicle "+name, ""))
				labels = append(labels, store.Label{Vehicle: v.Number, Name: "depot", Value: fmt.Sprint("yard-", n%20)}, store.Label{Vehicle: v.Number, Name: "plate", Value: fmt.Sprint("AB ", n)})
				sightings = append(sightings, store.Sighting{Vehicle: v.Number, Generation: 1, Online: n%3 == 0, Seen: seen, Health: &health, Told: seen})
			}
			testutil.OK(s.tb, tx.AddVehicles(s.ctx, vehicles...))
			for _, v := range vehicles {
				testutil.OK(s.tb, tx.Enrol(s.ctx, v))
			}
			return errors.Join(tx.Registry().AddLabels(s.ctx, labels...), tx.Audit(s.ctx, events...), testutil.Err(tx.Fleet().Record(s.ctx, replica, sightings)))
		})
	}
	s.update(func(tx *store.Tx) error {
		for n := range 1000 {
			cluster := store.Cluster{Name: fmt.Sprint("cluster-", n), Founders: 5, Ends: now.Add(24 * time.Hour)}
			testutil.OK(s.tb, tx.Clusters().SaveCluster(s.ctx, &cluster))
			for seat := 5 * n; seat < 5*n+5; seat++ {
				testutil.OK(s.tb, tx.Clusters().SaveSeat(s.ctx, store.Seat{Key: fmt.Sprint(seat), Cluster: cluster.Number, Vehicle: uint32(seat + 1)}))
			}
			e := store.Evidence{Period: s.service.Params().PeriodOf(pseudonym.TickAt(now)) - pseudonym.Period(n%5), Reporter: uint32(n%50 + 1), Lot: int64(n), Sent: now}
			e.Right[0] = rand.New(rand.NewPCG(1, uint64(n))).Uint64()
			testutil.OK(s.tb, tx.Evidence().Add(s.ctx, e, store.EvidenceLimits{Reporters: 50, PerReporter: 20}))
		}
		return nil
	})
}

// fillReports adds reports and their traces in SQL, since one at a time would take many minutes.
// Three in ten are untraceable, and two trace to car-000007. The older half is handled.
func (s *site) fillReports(database string) {
	driver, source, frame, finish := "sqlite", filepath.Join(s.dir, "aad.db")+"?_pragma=cache_size(-500000)", "CAST(n AS BLOB)", []string{}
	if database != "" {
		driver, source, frame, finish = "postgres", database, "int8send(n)", []string{"VACUUM ANALYZE"} // as autovacuum soon would
	}
	db := testutil.Must(sql.Open(driver, source))
	defer db.Close()
	testutil.Must(db.ExecContext(s.ctx, fmt.Sprintf(`
		WITH RECURSIVE numbers (n) AS (SELECT CAST(1 AS BIGINT) UNION ALL SELECT n + 1 FROM numbers WHERE n < %[1]d)
		INSERT INTO reports (id, received, reporter, vehicle, generation, frame_id, verdict, intact, automatic, reason, psid, data, handled)
		SELECT n, %[2]d + n, n %% %[3]d + 1,
			CASE WHEN n %% 10 < 3 THEN 0 WHEN n %% 10 < 5 THEN 7 ELSE n / 10 + 1 END, CASE WHEN n %% 10 < 3 THEN 0 ELSE 1 END, %[4]s,
			CASE WHEN n %% 10 < 3 THEN 0 ELSE 2 END, 1, CASE WHEN n %% 10 = 9 THEN 0 ELSE 1 END, $1, 32, $2, CASE WHEN 2 * n < %[1]d THEN %[2]d END
		FROM numbers`, manyReports, time.Now().Add(-time.Hour).UnixMilli(), largeFleet, frame), []byte("replay"), s.sealed(strings.Repeat("x", 200))))
	for _, statement := range slices.Concat([]string{
		fmt.Sprintf(`UPDATE authority SET reports = %d, last_report = %[1]d`, manyReports),
		`INSERT INTO audit SELECT 1000000 + id, received, 'trace', vehicle, generation, 'vehicle car-000001', 'proven' FROM reports`,
	}, finish) {
		testutil.Must(db.ExecContext(s.ctx, statement))
	}
}
