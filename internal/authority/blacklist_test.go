package authority

import (
	"database/sql"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
)

func TestRevocationByAnotherProcessArrivesPromptly(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		operator := testutil.Must(Open(s.ctx, s.dir, Options{}))
		defer operator.Close()
		listener := s.enrol("listener")
		var cursor uplink.Cursor
		for _, name := range []string{"first", "second"} {
			target := s.enrol(name)
			target.provision()
			var page uplink.Blacklist
			heard, told := make(chan error), make(chan error)
			go func() { told <- testutil.Err(target.Blacklist(s.ctx, cursor, uplink.MaxWait)) }()
			go func() {
				var err error
				page, err = listener.Blacklist(s.ctx, cursor, uplink.MaxWait)
				heard <- err
			}()
			time.Sleep(4*time.Minute + time.Millisecond) // longer than any timeout of either end

			start := time.Now()
			testutil.Must(operator.Revoke(s.ctx, name, ""))
			testutil.WantErr(t, <-told, uplink.ErrRevoked)
			testutil.OK(t, <-heard)
			if len(page.Entries) != 1 || page.Restarted || time.Since(start) > 500*time.Millisecond {
				t.Errorf("after %v: %+v", time.Since(start), page)
			}
			cursor = page.Next
		}
		start := time.Now()
		if page := testutil.Must(listener.Blacklist(s.ctx, cursor, time.Minute)); page.Next != cursor || page.Entries != nil || time.Since(start) != time.Minute {
			t.Errorf("with no news, after %v: %+v", time.Since(start), page)
		}
	})
}

func TestEntryLivesUntilTheLastPeriodIsStale(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		listener := s.enrol("listener")
		testutil.Must(s.enrol("a").Credentials(s.ctx, 0, 4)) // the last period, this one and two more
		end := time.Now().Add(3*s.params.Period + s.params.Freshness)
		if r := testutil.Must(s.Revoke(s.ctx, "a", "")); !r.ListedUntil.Equal(end) {
			t.Errorf("listed until %v, want %v", r.ListedUntil, end)
		}
		if r := testutil.Must(s.Revoke(s.ctx, "a", "")); !r.Already {
			t.Errorf("revoking again: %+v", r)
		}
		time.Sleep(time.Until(end) - time.Millisecond)
		entries, page := listener.blacklist(uplink.Cursor{})
		time.Sleep(time.Millisecond)
		if later, _ := listener.blacklist(uplink.Cursor{}); len(entries) != 1 || len(later) != 0 {
			t.Errorf("%d entries just before the end, %d at it", len(entries), len(later))
		}
		if _, again := listener.blacklist(page.Next); again.Restarted {
			t.Error("a cursor did not outlive its entry")
		}
	})
}

func TestRevocationIsOneTransaction(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		u := s.enrol("a")
		u.provision()
		db := testutil.Must(sql.Open("sqlite", filepath.Join(s.dir, databaseFile)))
		defer db.Close()
		testutil.Must(db.Exec(`CREATE TRIGGER refuse BEFORE INSERT ON audit BEGIN SELECT RAISE(ABORT, 'refused'); END`))
		if _, err := s.Revoke(s.ctx, "a", ""); err == nil {
			t.Fatal("a revocation succeeded without its audit line")
		}
		if entries, _ := u.blacklist(uplink.Cursor{}); len(entries) != 0 {
			t.Error("a failed revocation was published")
		}
	})
}

func TestCloseEndsLongPolls(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		u, start := s.enrol("a"), time.Now()
		ended := make(chan error)
		go func() { ended <- testutil.Err(u.Blacklist(s.ctx, uplink.Cursor{}, time.Minute)) }()
		synctest.Wait()
		testutil.OK(t, s.Close())
		if testutil.WantErr(t, <-ended, uplink.ErrUnreachable); time.Since(start) != 0 {
			t.Errorf("took %v", time.Since(start))
		}
	})
}
