package authority

import (
	"bytes"
	"crypto/ed25519"
	"net/http"
	"os"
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

func fingerprint(key ed25519.PrivateKey) string {
	return store.Fingerprint(key.Public().(ed25519.PublicKey))
}

func TestASpentEnrolmentTokenIsAudited(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		ticket := testutil.Must(s.AddVehicle(s.ctx, "a"))
		first, other := s.redeem(ticket), s.connect(newKey())
		testutil.Must(first.Enroll(s.ctx, ticket.Token.Secret)) // as after a lost answer
		for range 100 {
			testutil.WantErr(t, testutil.Err(other.Enroll(s.ctx, ticket.Token.Secret)), uplink.ErrTokenUsed)
		}
		log := slices.DeleteFunc(testutil.Must(store.Collect(s.Audit(s.ctx, "a", time.Time{}))), func(e store.Event) bool { return e.Action != store.Reenrolled })
		if len(log) != 24 || !strings.HasPrefix(log[0].Detail, "repeated with key "+fingerprint(first.key)) ||
			!strings.HasPrefix(log[1].Detail, "refused") || !strings.Contains(log[1].Detail, fingerprint(other.key)) {
			t.Errorf("%d lines: %+v", len(log), log)
		}
	})
}

func TestEveryCfmTakesTheSameTime(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		cars := s.riders(2)
		proven := cars[1].cfm(uplink.PathClusterForm, platoon)
		for name, cfm := range map[string][]byte{"proven": proven, "altered": bytes.Replace(proven, []byte("platoon"), []byte("plateau"), 1)} {
			start := time.Now()
			testutil.WantErr(t, cars[0].EnterCluster(s.ctx, uplink.PathClusterForm, cfm), uplink.ErrBadCfm)
			if took := time.Since(start); took != 100*time.Millisecond {
				t.Errorf("another's %s frame took %v", name, took)
			}
		}
	})
}

func TestAVehicleThatARestoreForgot(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		waiting, backup := testutil.Must(s.AddVehicle(s.ctx, "waiting")), filepath.Join(t.TempDir(), "backup")
		testutil.OK(t, s.Backup(s.ctx, backup, noProgress))
		late, lateKeys := s.enrol("late"), s.redeem(waiting).provision()
		r := restoreSite(t, backup, "")

		forgotten := r.connect(late.key)
		for range 3 {
			testutil.WantErr(t, testutil.Err(forgotten.Identity(s.ctx)), uplink.ErrUnknownKey)
		}
		if _, page := r.scrape("/metrics"); strings.Count(r.logged.String(), fingerprint(late.key)) != 1 || !strings.Contains(page, "\naad_unknown_keys_total 3\n") {
			t.Errorf("the log is\n%s\nand the metrics are\n%s", r.logged, page)
		}

		testutil.Must(r.AddVehicle(s.ctx, "late"))
		added, known := testutil.Must(r.Revoke(s.ctx, "late", "")), testutil.Must(r.Revoke(s.ctx, "waiting", ""))
		if !added.ListedUntil.IsZero() || added.ForgottenUntil.Before(time.Now().Add(s.params.Window)) || known.ListedUntil.IsZero() {
			t.Errorf("added again: %+v; in the backup: %+v", added, known)
		}
		entries, _ := r.enrol("listener").blacklist(uplink.Cursor{})
		for period, keys := range lateKeys {
			if period >= entries[0].First() && !r.listed(entries, keys) {
				t.Errorf("period %d of a vehicle that only enrolled after the backup is not listed", period)
			}
		}
		time.Sleep(time.Until(added.ForgottenUntil) + time.Second)
		if after := testutil.Must(r.Revoke(s.ctx, "listener", "")); !after.ForgottenUntil.IsZero() {
			t.Errorf("a window after the restore: %+v", after)
		}
	})
}

func TestUnknownKeysCannotFloodTheLog(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		for range 70 {
			s.ask(s.tls(newKey()), "GET", uplink.PathIdentity, nil)
		}
		if lines := strings.Count(s.logged.String(), "\n"); lines != 60 {
			t.Errorf("%d lines", lines)
		}
	})
}

func TestADatabaseThatIsRemovedTakesNoWrites(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		ticket := testutil.Must(s.AddVehicle(s.ctx, "a"))
		path := filepath.Join(s.dir, databaseFile)
		testutil.OK(t, os.Rename(path, path+".aside"))
		testutil.WantErr(t, testutil.Err(s.connect(newKey()).Enroll(s.ctx, ticket.Token.Secret)), uplink.ErrUnavailable)
		testutil.WantText(t, testutil.Err(s.AddVehicle(s.ctx, "b")), "no longer the file")
		if status, _ := s.scrape("/healthz"); status != http.StatusServiceUnavailable {
			t.Errorf("health is %d", status)
		}
		testutil.OK(t, os.Rename(path+".aside", path))
		s.redeem(ticket)
	})
}

func TestAKeptBackupMigratesIntoPostgreSQL(t *testing.T) {
	s := restoreSite(t, filepath.Join("testdata", "v1", "backup"), pgtest.Database(t))
	u := s.connect(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	if r := testutil.Must(u.CheckIn(s.ctx, uplink.CheckIn{Run: uplink.NewMark()})); r.Standing != uplink.Alone || s.params.Version() != 1 {
		t.Errorf("%+v in version %d", r, s.params.Version())
	}
}
