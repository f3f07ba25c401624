package authority

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

func noProgress(int) {}

func restoreSite(t *testing.T, backup, database string) *site {
	dir := filepath.Join(t.TempDir(), "restored")
	testutil.Must(Restore(t.Context(), dir, Restoration{Backup: backup, Database: database, Progress: noProgress}))
	return openSite(t, dir)
}

func TestRestoringAnOlderBackup(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		listener, renewer, lost := s.enrol("listener"), s.enrol("renewer"), s.enrol("lost")
		s.enrol("early").provision()
		testutil.Must(s.Revoke(s.ctx, "early", ""))
		_, atBackup := listener.blacklist(uplink.Cursor{})
		backup := filepath.Join(t.TempDir(), "backup")
		testutil.OK(t, s.Backup(s.ctx, backup, noProgress))
		if err := s.Backup(s.ctx, backup, noProgress); err == nil || testutil.Must(os.Stat(backup)).Mode() != 0o600 {
			t.Errorf("second backup: %v; mode %v", err, testutil.Must(os.Stat(backup)).Mode())
		}
		if bytes.Contains(testutil.Must(os.ReadFile(backup)), []byte("postgres://")) {
			t.Error("the backup holds the database's URL")
		}

		// All this is lost.
		renewed := renewer.provision()
		lost.provision()
		testutil.Must(s.Revoke(s.ctx, "lost", ""))
		newcomer := s.enrol("newcomer")
		newcomerFrame := s.seal(newcomer.provision(), "x")
		_, afterBackup := listener.blacklist(atBackup.Next)

		database := ""
		if s.Config().Database != "" {
			_, err := Restore(s.ctx, t.TempDir(), Restoration{Backup: backup, Database: s.Config().Database, Progress: noProgress})
			testutil.WantErr(t, err, store.ErrNotEmpty)
			database = pgtest.Database(t)
		}
		r := restoreSite(t, backup, database)
		listener = r.connect(listener.key)
		testutil.OK(t, testutil.Err(r.connect(lost.key).Identity(s.ctx)))
		testutil.WantErr(t, testutil.Err(r.connect(newcomer.key).Identity(s.ctx)), uplink.ErrUnknownKey)

		// The newcomer's number is given again, but its frames accuse nobody.
		r.enrol("successor")
		if found := testutil.Must(r.trace(s.ctx, testPSID, newcomerFrame)); r.record("successor").Number != s.record("newcomer").Number || found.Verdict != pseudonym.Untraceable {
			t.Errorf("a forgotten vehicle's frame is %s", found.Verdict)
		}

		// This revocation takes the lost one's sequence number, and must still be
		// heard, and cover the renewal that the backup missed.
		testutil.Must(r.Revoke(s.ctx, "renewer", ""))
		entries, page := listener.blacklist(afterBackup.Next)
		if !page.Restarted || len(entries) != 2 {
			t.Fatalf("from a lost cursor: %d entries, restarted %v", len(entries), page.Restarted)
		}
		for period, k := range renewed {
			if period >= entries[1].First() && !r.listed(entries, k) {
				t.Errorf("period %d, renewed after the backup, is not listed", period)
			}
		}
		if entries, page := listener.blacklist(atBackup.Next); page.Restarted || len(entries) != 1 {
			t.Errorf("from a kept cursor: %d entries, restarted %v", len(entries), page.Restarted)
		}
		log := testutil.Must(store.Collect(r.Audit(s.ctx, "", time.Time{})))
		if e := log[len(log)-4]; e.Action != store.Restored || !strings.HasPrefix(e.Detail, "backup of 2") {
			t.Errorf("audit: %+v", e)
		}
	})
}
