package authority

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
)

// comings returns a vehicle's arrivals and departures, oldest first.
func (s *site) comings(name string) string {
	var seen []string
	for _, m := range slices.Backward(s.shown(name).History) {
		if m.What == "online" || m.What == "offline" {
			seen = append(seen, m.What)
		}
	}
	return strings.Join(seen, " ")
}

func TestPollsCostNoWrites(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		u := s.enrol("car")
		defer s.polling(u)()
		logged := func(polls int) int64 {
			size := func() int64 {
				synctest.Wait() // the replica renews its lease at this very instant
				return testutil.Must(os.Stat(filepath.Join(s.dir, "aad.db-wal"))).Size()
			}
			before := size()
			for range 20 {
				for range polls {
					testutil.Must(u.Blacklist(s.ctx, uplink.Cursor{}, 0))
				}
				time.Sleep(time.Second)
			}
			return size() - before
		}
		logged(0) // its arrival
		if quiet, busy := logged(0), logged(5); quiet == 0 || busy > quiet {
			t.Errorf("the database's log grew by %d bytes, and with 100 polls by %d", quiet, busy)
		}
	})
}

func TestAVehicleIsOnlineWhileAnyReplicaHasIt(t *testing.T) {
	inBubble(t, func(t *testing.T, a *site) {
		b, atA := openSite(t, a.dir), a.enrol("car")
		atB := b.connect(atA.key)
		check := func(after time.Duration, online bool, history string) {
			t.Helper()
			time.Sleep(after)
			if v := a.shown("car"); v.Online != online || a.comings("car") != history || testutil.Must(a.Fleet().Summary(a.ctx)).Offline == 1 == online {
				t.Fatalf("want online %v and %q: %+v", online, history, v)
			}
		}
		stop := a.polling(atA)
		check(2*time.Second, true, "online")
		testutil.Must(atB.Identity(b.ctx)) // as through a load balancer
		check(20*time.Second, true, "online")

		stop()
		time.Sleep(10 * time.Second)
		stop = b.polling(atB)
		check(20*time.Second, true, "online")

		stopped := time.Now()
		testutil.OK(t, b.Close())
		stop()
		if v := a.shown("car"); v.Online || !v.LastSeen.Equal(stopped) {
			t.Errorf("its replica stopped at %v: %+v", stopped, v)
		}
		check(6*time.Second, false, "online offline")
		if v := a.shown("car"); !v.LastSeen.Equal(stopped) {
			t.Errorf("its replica stopped at %v: %+v", stopped, v)
		}
	})
}

func TestAReplicaThatWasTakenForDeadRecordsItsVehiclesAgain(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		defer s.polling(s.enrol("car"))()
		time.Sleep(1500 * time.Millisecond)
		s.update(func(tx store.FleetTx) error { return testutil.Err(tx.Reap(s.ctx, time.Now().Add(time.Hour), 1)) })
		if s.shown("car").Online {
			t.Fatal("it is still online")
		}
		time.Sleep(6 * time.Second)
		if !s.shown("car").Online || s.comings("car") != "online offline online" {
			t.Errorf("%+v", s.shown("car"))
		}
	})
}

func TestAStalledDatabaseTakesNoVehicleOffline(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		const other = 7
		beat := func(tx store.FleetTx) error {
			return testutil.Err(tx.Beat(s.ctx, store.Replica{ID: other, Seen: time.Now(), Expires: time.Now().Add(20 * time.Second)}))
		}
		testutil.Must(s.AddVehicle(s.ctx, "car"))
		s.update(beat)
		s.update(func(tx store.FleetTx) error {
			return testutil.Err(tx.Record(s.ctx, other, []store.Sighting{{Vehicle: 1, Generation: 1, Online: true, Seen: time.Now()}}))
		})
		time.Sleep(time.Second)
		s.update(func(store.FleetTx) error { time.Sleep(30 * time.Second); return nil }) // a large import
		time.Sleep(2 * time.Second)
		s.update(beat)
		if got := s.comings("car"); got != "online" {
			t.Errorf("after the stall its history is %q", got)
		}
		time.Sleep(26 * time.Second)
		if got := s.comings("car"); got != "online offline" {
			t.Errorf("after its replica's death its history is %q", got)
		}
	})
}

func TestAUnitTooOldToTellIsSeenAndOutdated(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		s.configure(func(c *Config) { c.SilentAfter = 30 * time.Second })
		stop := s.polling(s.enrol("car"))
		time.Sleep(40 * time.Second)
		if v := s.shown("car"); !v.Online || time.Since(v.LastSeen) > 6*time.Second || v.Unit != nil || !slices.Equal(v.Attention, []Attention{Outdated}) {
			t.Errorf("%+v", v)
		}
		stop()
		time.Sleep(31 * time.Second)
		if v := s.shown("car"); v.Online || time.Since(v.LastSeen) != 31*time.Second || !slices.Equal(v.Attention, []Attention{Silent, Outdated}) {
			t.Errorf("%+v", v)
		}
	})
}

func TestWhatAUnitTellsIsBounded(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		u, run := s.enrol("car"), uplink.NewMark()
		for i := range uint64(store.MaxMoments + 5) {
			if i == 50 {
				run = uplink.NewMark() // a restart, from which the counts begin again
			}
			testutil.OK(t, u.Tell(s.ctx, uplink.Health{Run: run, State: fmt.Sprint("state_", i), Drops: map[string]uint64{"stale": i%50 + 1, fmt.Sprint("made_up_", i): 2}}))
			time.Sleep(1001 * time.Millisecond)
		}
		time.Sleep(6 * time.Second)
		series, totals := testutil.Must(s.Fleet().Series(s.ctx, 30*24*time.Hour)), map[string]uint64{}
		for _, p := range series.Points {
			for reason, n := range p.Drops {
				totals[reason] += n
			}
		}
		if got := fmt.Sprint(len(series.Points), series.Reasons, totals, len(s.shown("car").History)); got != "360 [other stale] map[other:110 stale:55] 52" {
			t.Error(got)
		}
		s.configure(func(c *Config) { c.VehicleRate = 1000 })
		for range 60 {
			testutil.OK(t, u.Tell(s.ctx, uplink.Health{State: "ready"}))
		}
		testutil.WantErr(t, u.Tell(s.ctx, uplink.Health{State: "ready"}), uplink.ErrRateLimited)
	})
}

func TestCopiesThatTellInTurnAddNoDrops(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		u := s.enrol("car")
		testutil.OK(t, s.store.Update(s.ctx, func(tx *store.Tx) error { return tx.Runs().MarkCloned(s.ctx, s.record("car"), "a test") }))
		for i := range 4 {
			testutil.OK(t, u.Tell(s.ctx, uplink.Health{Run: uplink.Mark{byte(1 + i%2)}, State: fmt.Sprint("state_", i%2), Drops: map[string]uint64{"stale": 9}}))
			time.Sleep(3 * time.Second)
		}
		v, series := s.shown("car"), testutil.Must(s.Fleet().Series(s.ctx, time.Hour))
		if len(series.Reasons) > 0 || v.State != "state_1" || slices.ContainsFunc(v.History, func(m Moment) bool { return m.What == "told" }) {
			t.Errorf("drops of %q, and %+v", series.Reasons, v)
		}
	})
}

func TestVersionsRank(t *testing.T) {
	var ranks []int64
	for _, v := range []string{"devel", "v0.0.0-20260101000000-8bc071a00000+dirty", "0.9", "1.2.0~rc1", "v1.2.0", "1.10.0", "99999999999999999999.0.0"} {
		ranks = append(ranks, store.Rank(v))
	}
	if ranks[0] != 0 || !slices.IsSorted(ranks) || len(slices.Compact(slices.Clone(ranks))) != len(ranks) {
		t.Error(ranks)
	}
}
