package authority

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/uplink"
)

func (s *site) shown(name string) VehicleDetail { return testutil.Must(s.Fleet().Vehicle(s.ctx, name)) }

// becomes waits for the replica's next few writes.
func (s *site) becomes(name string, want func(VehicleDetail) bool) bool {
	for deadline := time.Now().Add(12 * time.Second); !want(s.shown(name)); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func (s *site) found(filter, order string) string {
	s.tb.Helper()
	var names []string
	page := testutil.Must(s.Fleet().Query(s.ctx, VehicleQuery{Filter: testutil.Must(ParseFilter(filter)), Sort: order}))
	for _, v := range page.Vehicles {
		names = append(names, v.Name)
	}
	if page.Total != len(names) {
		s.tb.Errorf("%q finds %q, but counts %d", filter, names, page.Total)
	}
	return strings.Join(names, " ")
}

// polling keeps a unit's long poll open, as a daemon does, until stop.
func (s *site) polling(u *unit) (stop func()) {
	ctx, cancel := context.WithCancel(s.ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for after := (uplink.Cursor{}); ctx.Err() == nil; {
			page, err := u.Blacklist(ctx, after, 55*time.Second)
			if err != nil {
				return
			}
			after = page.Next
		}
	}()
	return func() { cancel(); <-done }
}

func (s *site) update(change func(store.FleetTx) error) {
	testutil.OK(s.tb, s.store.Update(s.ctx, func(tx *store.Tx) error { return change(tx.Fleet()) }))
}

func TestFiltersOrdersAndCounts(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		s.configure(func(c *Config) { c.MinVersion = "1.10.0" })
		current := uplink.TagOf(s.Config().Addresses)
		for _, car := range []struct {
			name   string
			health uplink.Health
		}{
			{"Bus-1", uplink.Health{State: "ready", Version: "v1.10.0", Addresses: current}},
			{"bus_2", uplink.Health{State: "radio_down", Version: "1.9.0", Warnings: []string{"clock", "clock_store"}}},
			{"ÉCLAIR", uplink.Health{State: "ready", Version: "1.10.0~rc1", Warnings: []string{"clock_store"}}},
			{"gone", uplink.Health{State: "stuck"}},
		} {
			u := s.enrol(car.name)
			testutil.OK(t, u.Tell(s.ctx, car.health))
			defer s.polling(u)()
		}
		if !s.becomes("gone", func(v VehicleDetail) bool { return v.State == "stuck" }) {
			t.Fatalf("what was told is not stored: %+v", s.shown("gone"))
		}
		testutil.Must(s.Revoke(s.ctx, "gone", ""))
		s.enrol("dead[*]")
		testutil.Must(s.AddVehicle(s.ctx, "new%"))
		s.configure(func(c *Config) { c.TokenLifetime, c.SilentAfter = time.Nanosecond, time.Nanosecond })
		testutil.Must(s.AddVehicle(s.ctx, "late"))
		testutil.OK(t, s.store.Update(s.ctx, func(tx *store.Tx) error {
			return errors.Join(tx.Runs().MarkCloned(s.ctx, s.record("ÉCLAIR"), "a test"), tx.Registry().AddLabels(s.ctx,
				store.Label{Vehicle: 1, Name: "depot", Value: "North yard"}, store.Label{Vehicle: 6, Name: "depot", Value: "Süd"}))
		}))
		time.Sleep(2 * time.Millisecond)

		for filter, want := range map[string]string{
			"": "Bus-1 bus_2 ÉCLAIR gone dead[*] new% late", "is:online": "Bus-1 bus_2 ÉCLAIR", "is:offline": "dead[*]", "-is:online": "gone dead[*] new% late",
			"status:waiting,expired": "new% late", "-status:enrolled -status:revoked": "new% late", "status:retired": "",
			"attention:any": "bus_2 ÉCLAIR dead[*] late", "-attention:any": "Bus-1 gone new%", "attention:cloned": "ÉCLAIR", "attention:silent": "dead[*]",
			"attention:not_ready": "bus_2", "attention:outdated": "bus_2 ÉCLAIR", "attention:warnings -attention:cloned": "bus_2", "attention:token_expired": "late",
			"version:1.10.0": "Bus-1", "version:unknown status:enrolled": "dead[*]", "state:ready": "Bus-1 ÉCLAIR", "warning:clock": "bus_2",
			"BUS": "Bus-1 bus_2", "s_": "bus_2", "%": "new%", "[*": "dead[*]", "e\u0301cl": "ÉCLAIR", "É*": "", "sÜd": "new%", `"north y"`: "Bus-1", `'--\`: "", "-bus -e": "ÉCLAIR",
			"label:depot": "Bus-1 new%", `label:Depot="North yard"`: "Bus-1", "name:bus_2": "bus_2", "unseen:1000h": "new% late", "addresses:current": "Bus-1", "addresses:old is:online": "bus_2 ÉCLAIR",
		} {
			if got := s.found(filter, ""); got != want {
				t.Errorf("%q finds %q, want %q", filter, got, want)
			}
		}
		for order, want := range map[string]string{"-version": "Bus-1 ÉCLAIR bus_2 dead[*]", "attention": "ÉCLAIR dead[*] bus_2 Bus-1", "online": "dead[*] Bus-1 bus_2 ÉCLAIR"} {
			if got := s.found("status:enrolled", order); got != want {
				t.Errorf("by %s: %q, want %q", order, got, want)
			}
		}
		for _, key := range SortKeys {
			for _, order := range []string{key, "-" + key} {
				all := testutil.Must(store.Collect(s.Fleet().All(s.ctx, VehicleQuery{Sort: order})))
				for offset := range 9 {
					page := testutil.Must(s.Fleet().Query(s.ctx, VehicleQuery{Sort: order, Offset: offset, Limit: 2}))
					if page.Total != 7 || !slices.EqualFunc(page.Vehicles, all[min(offset, 7):min(offset+2, 7)], func(a, b Vehicle) bool { return a.Name == b.Name }) {
						t.Errorf("by %s from %d: %+v", order, offset, page)
					}
				}
			}
		}

		testutil.Must(s.Actions().Label(s.ctx, "Bus-1", Labels{"depot": ""}))
		if got := s.found("north", ""); got != "" {
			t.Errorf("a label that was removed finds %q", got)
		}

		sum := testutil.Must(s.Fleet().Summary(s.ctx))
		got := fmt.Sprint(sum.Vehicles, sum.Online, sum.Offline, sum.NeedAttention, sum.OldAddresses, len(sum.Replicas), sum.Status, sum.Attention, sum.States)
		if want := "7 3 1 4 3 1 map[enrolled:4 expired:1 retired:0 revoked:1 waiting:1] map[cloned:1 not_ready:1 outdated:2 silent:1 token_expired:1 warnings:2] [{ready 2} { 1} {radio_down 1}]"; got != want {
			t.Errorf("the summary is\n%s, want\n%s", got, want)
		}
		if v := s.shown("ÉCLAIR"); !slices.Equal(v.Attention, []Attention{Cloned, Warnings, Outdated}) || v.History[0].What != "cloned" {
			t.Errorf("%+v", v)
		}
		testutil.Must(s.Rejoin(s.ctx, "gone"))
		if v := s.shown("gone"); v.State != "" || v.Unit != nil || v.Online || v.LastSeen.IsZero() {
			t.Errorf("a rejoined vehicle keeps its last unit's health: %+v", v)
		}
	})
}

func TestBadQueries(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		queries := []VehicleQuery{{Sort: "name; DROP TABLE vehicles"}, {Offset: -1}, {Limit: 1001}, {Filter: []Term{{Field: "is"}}}, {Filter: []Term{{Field: "1=1", Values: []string{"x"}}}}}
		for _, text := range []string{"is:up", "status:", "colour:red", `"open`, "unseen:soon", "a\x00", "\xff", "-", strings.Repeat("a ", 33), strings.Repeat("a", 401)} {
			if filter, err := ParseFilter(text); !errors.Is(err, ErrBadQuery) {
				queries = append(queries, VehicleQuery{Filter: filter})
			}
		}
		for _, q := range queries {
			testutil.WantErr(t, testutil.Err(s.Fleet().Query(s.ctx, q)), ErrBadQuery)
		}
		testutil.WantErr(t, testutil.Err(s.Fleet().Series(s.ctx, 31*24*time.Hour)), ErrBadQuery)
	})
}

func TestEveryReasonIsExplained(t *testing.T) {
	if fmt.Sprint(Attentions) != fmt.Sprint(store.Concerns) || slices.ContainsFunc(Attentions, func(a Attention) bool { return a.Explain() == "" }) {
		t.Errorf("%v and %v differ, or one has no explanation", Attentions, store.Concerns)
	}
}

func FuzzParseFilter(f *testing.F) {
	f.Add(`bus -status:revoked,retired label:depot="north ""yard""" "-a:b" search:a,b`)
	f.Fuzz(func(t *testing.T, text string) {
		filter, err := ParseFilter(text)
		if err != nil {
			return
		}
		var words []string
		for _, term := range filter {
			words = append(words, term.String())
		}
		if again, err := ParseFilter(strings.Join(words, " ")); err != nil || !reflect.DeepEqual(again, filter) {
			t.Errorf("%q became %q, which reads as %q (%v)", text, words, again, err)
		}
	})
}

// BenchmarkFleet queries 100,000 enrolled vehicles with two labels each, a third of them online.
func BenchmarkFleet(b *testing.B) {
	for _, engine := range []string{"sqlite", "postgres"} {
		b.Run(engine, func(b *testing.B) {
			database := ""
			if engine == "postgres" {
				database = pgtest.Database(b)
			}
			s := newSite(b, testParams(), database)
			s.fill(100_000)
			f := s.Fleet()
			run := func(name string, query func() error) {
				b.Run(name, func(b *testing.B) {
					quickest := time.Hour // which a busy machine disturbs least
					cpu := cpuTime("self")
					for b.Loop() {
						began := time.Now()
						testutil.OK(b, query())
						quickest = min(quickest, time.Since(began))
					}
					b.ReportMetric(quickest.Seconds()*1000, "best-ms")
					b.ReportMetric((cpuTime("self")-cpu).Seconds()*1000/float64(b.N), "cpu-ms/op")
				})
			}
			run("summary", func() error { return testutil.Err(f.Summary(s.ctx)) })
			run("vehicle", func() error { return testutil.Err(f.Vehicle(s.ctx, "car-077777")) })
			run("series", func() error { return testutil.Err(f.Series(s.ctx, time.Hour)) })
			for _, q := range []struct {
				filter, order string
				offset        int
			}{
				{"", "", 0}, {"", "name", 50_000}, {"attention:any", "attention", 0}, {"is:offline", "-last_seen", 0}, {"", "last_seen", 50_000}, {"", "attention", 50_000},
				{"-version:1.3.0", "-version", 0}, {"7777", "name", 0}, {"yard", "-last_seen", 0}, {"é", "", 0}, {"-label:depot=yard-3", "status", 0},
			} {
				query := VehicleQuery{Filter: testutil.Must(ParseFilter(q.filter)), Sort: q.order, Offset: q.offset}
				run(fmt.Sprintf("%s,%s,%d", q.filter, q.order, q.offset), func() error {
					page, err := f.Query(s.ctx, query)
					if err == nil && len(page.Vehicles) == 0 {
						err = errors.New("nothing was found")
					}
					return err
				})
			}
		})
	}
}

// cpuTime is that of a process and its descendants, which include PostgreSQL, to 10 ms.
func cpuTime(pid string) (total time.Duration) {
	stat, _ := os.ReadFile("/proc/" + pid + "/stat") // it may have ended
	if fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:])); len(fields) >= 15 {
		for _, ticks := range fields[11:15] { // its own and its ended children's, in user and kernel mode
			total += time.Duration(testutil.Must(strconv.Atoi(ticks))) * 10 * time.Millisecond
		}
	}
	for _, path := range testutil.Must(filepath.Glob("/proc/" + pid + "/task/*/children")) {
		children, _ := os.ReadFile(path)
		for child := range strings.FieldsSeq(string(children)) {
			total += cpuTime(child)
		}
	}
	return total
}

func (s *site) fill(size int) {
	const replica = 7
	now := time.Now()
	s.configure(func(c *Config) { c.MinVersion = "1.1.0" })
	s.update(func(tx store.FleetTx) error {
		return testutil.Err(tx.Beat(s.ctx, store.Replica{ID: replica, Seen: now, Expires: now.Add(time.Hour)}))
	})
	for first := 1; first <= size; first += 1000 {
		testutil.OK(s.tb, s.store.Update(s.ctx, func(tx *store.Tx) error {
			var vehicles []store.Vehicle
			var events []store.Event
			var labels []store.Label
			var sightings []store.Sighting
			for n := first; n < first+1000; n++ {
				name, seen := fmt.Sprintf("car-%06d", n), now.Add(-time.Duration(n*7919%size)*3*time.Second)
				v := store.Vehicle{Number: uint32(n), Name: name, PID: []byte(name), Generation: 1, Locator: []byte(name), Key: []byte(name), Enrolled: now.Add(-1000 * time.Hour)}
				copy(v.Token[:], name)
				h := uplink.Health{State: "ready", Version: fmt.Sprintf("1.%d.0", n%11), Drops: map[string]uint64{"stale": 3}}
				if n%50 == 0 {
					h.State, h.Warnings = "radio_down", []string{"clock"}
				}
				vehicles, events = append(vehicles, v), append(events, v.Event(store.Enrolled, "test", ""))
				labels = append(labels, store.Label{Vehicle: v.Number, Name: "depot", Value: fmt.Sprint("yard-", n%20)}, store.Label{Vehicle: v.Number, Name: "plate", Value: fmt.Sprintf("É %d", n)})
				sightings = append(sightings, store.Sighting{Vehicle: v.Number, Generation: 1, Online: n%3 == 0, Seen: seen, Health: &h, Told: seen})
			}
			testutil.OK(s.tb, tx.AddVehicles(s.ctx, vehicles...))
			for _, v := range vehicles {
				testutil.OK(s.tb, tx.Enrol(s.ctx, v))
			}
			return errors.Join(tx.Registry().AddLabels(s.ctx, labels...), tx.Audit(s.ctx, events...), testutil.Err(tx.Fleet().Record(s.ctx, replica, sightings)))
		}))
	}
	s.update(func(tx store.FleetTx) (err error) {
		for i := 0; i < store.Points && err == nil; i++ {
			err = tx.Sample(s.ctx, now.Add(-time.Duration(i)*store.Steps[0]), size/3, map[string]uint64{"stale": 1, "replay": 2, "echo": 3, "tags": 4, "vno": 5, "malformed": 6})
		}
		return err
	})
}
