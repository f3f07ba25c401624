package authority

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/uplink"
)

func TestReleasedRecordsTakeTheOperatorsActions(t *testing.T) {
	backup := filepath.Join("testdata", "v1", "backup")
	act := func(t *testing.T, s *site) {
		g := testutil.Must(store.Collect(s.ReportGroups(s.ctx)))
		if len(g) != 1 || !g[0].Revoked || g[0].Retired || g[0].Open != 1 || s.labels("kept") != "" {
			t.Fatalf("as migrated: %+v", g)
		}
		testutil.Must(s.ana().Rename(s.ctx, "gone", "sold"))
		testutil.Must(s.ana().Retire(s.ctx, "sold", ""))
		testutil.Must(s.ana().Handle(s.ctx, Handling{Vehicle: "sold"}))
		testutil.Must(s.ana().Label(s.ctx, "kept", Labels{"depot": "north"}))
		wantLines(t, s.byAna(), `rename sold from "gone" to "sold"`, "retire sold", "handle sold reports: 1", "label kept depot")
		if r := ViewReport(s.Service, testutil.Must(store.Collect(s.Reports(s.ctx, "sold")))[0]); r.Text != "x" || r.HandledBy != "console ana" {
			t.Errorf("%+v", r)
		}
	}
	t.Run("directory", func(t *testing.T) {
		inBubble(t, func(t *testing.T, _ *site) {
			dir := t.TempDir()
			testutil.OK(t, os.CopyFS(dir, os.DirFS(filepath.Join("testdata", "v1", "dir"))))
			testutil.OK(t, os.Chmod(dir, 0o700))
			act(t, openSite(t, dir))
		})
	})
	t.Run("backup", func(t *testing.T) { inBubble(t, func(t *testing.T, _ *site) { act(t, restoreSite(t, backup, "")) }) })
	t.Run("backup to postgres", func(t *testing.T) {
		// Nothing serves here, since on the real clock it would expire the old report.
		dir := filepath.Join(t.TempDir(), "restored")
		testutil.Must(Restore(t.Context(), dir, Restoration{Backup: backup, Database: pgtest.Database(t), Progress: noProgress}))
		s := &site{Service: testutil.Must(Open(t.Context(), dir, Options{})), tb: t, ctx: t.Context()}
		defer s.Close()
		act(t, s)
	})
}

func TestAConnectedUnitIsToldOfARenameOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		var told []string
		client := testutil.Must(uplink.NewClient(uplink.Config{
			Addresses: s.Config().Addresses, Authority: s.PublicKey(), Key: s.enrol("old").key, Dial: s.net.Dial, Patience: time.Minute,
			Answered: func(h http.Header) {
				name, _ := uplink.NameIn(h)
				told = append(told, name)
			},
		}))
		defer client.Close()
		for i := range 4 {
			if i == 2 {
				testutil.Must(s.ana().Rename(s.ctx, "old", "new"))
			}
			testutil.Must(client.Blacklist(s.ctx, uplink.Cursor{}, 0))
		}
		wantLines(t, told, "old", "", "new", "")
	})
}
