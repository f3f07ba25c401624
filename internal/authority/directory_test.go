package authority

import (
	"bytes"
	"crypto/ed25519"
	"flag"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
)

var record = flag.String("record", "", "write a directory and a backup to testdata/`name`, for later versions to open")

func TestInitNeverOverwrites(t *testing.T) {
	ctx, dir, setup := t.Context(), t.TempDir(), Setup{Params: testParams()}
	testutil.OK(t, Init(ctx, dir, setup))
	key := testutil.Must(os.ReadFile(filepath.Join(dir, keyFile)))
	testutil.WantText(t, Init(ctx, dir, setup), "already holds an authority")
	if !bytes.Equal(key, testutil.Must(os.ReadFile(filepath.Join(dir, keyFile)))) {
		t.Error("the key changed")
	}
	for _, e := range testutil.Must(os.ReadDir(dir)) {
		if mode := testutil.Must(e.Info()).Mode(); mode != 0o600 {
			t.Errorf("%s has mode %v", e.Name(), mode)
		}
	}
	testutil.OK(t, os.Chmod(dir, 0o750))
	testutil.WantText(t, testutil.Err(Open(ctx, dir, Options{})), "chmod 700")
	testutil.OK(t, os.Remove(filepath.Join(dir, keyFile)))
	testutil.WantText(t, Init(ctx, dir, setup), "not empty")

	setup.Database = pgtest.Database(t)
	testutil.OK(t, Init(ctx, t.TempDir(), setup))
	dir = t.TempDir()
	testutil.WantErr(t, Init(ctx, dir, setup), store.ErrNotEmpty)
	if left := testutil.Must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("a failed init left %v", left)
	}
}

func TestInitAddresses(t *testing.T) {
	for want, setup := range map[string]Setup{
		"127.0.0.1:7447 127.0.0.1:7447": {},
		"127.0.0.1:443 aa.example:443":  {Addresses: []string{"aa.example:443"}},
		"[::1]:9 [::1]:9":               {Addresses: []string{"[::1]:9"}},
		"192.0.2.1:9 192.0.2.1:9":       {Listen: "192.0.2.1:9"},
		":9 a:1,b:2":                    {Listen: ":9", Addresses: []string{"a:1", "b:2"}},
	} {
		if c := testutil.Must(parseConfig("", testutil.Must(setup.config()))); c.Listen+" "+strings.Join(c.Addresses, ",") != want {
			t.Errorf("want %s, got %+v", want, c)
		}
	}
	testutil.WantText(t, testutil.Err(Setup{Listen: ":9"}.config()), "--address")
	const url = `postgres://u:${x}"\%{y}@h/d`
	if c := testutil.Must(parseConfig("", testutil.Must(Setup{Database: url}.config()))); c.Database != url {
		t.Errorf("the URL became %s", c.Database)
	}
}

const minimalConfig = "version = 1\naddresses = [\"a:1\"]\n"

func TestConfigErrors(t *testing.T) {
	for source, want := range map[string]string{
		minimalConfig + "max_conections = 5":          `aad.hcl:3,1-15: Unsupported argument; An argument named "max_conections" is not expected here. Did you mean "max_connections"?`,
		minimalConfig + "vehicle_rate = 0":            "aad.hcl:3: vehicle_rate: must be from 1",
		minimalConfig + `token_lifetime = "30"`:       `such as "30d"`,
		minimalConfig + "log_level = debug":           "double quotes",
		minimalConfig + `listen = "7447"`:             "write host:port",
		minimalConfig + `database = "u:hunter2@db/x"`: "starts with postgres://",
		"version = 2\nnew_key = 1":                    "version 2",
		"version = 1":                                 `"addresses" is required`,
	} {
		_, err := parseConfig("aad.hcl", []byte(source))
		if testutil.WantText(t, err, want); err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("a password is in %v", err)
		}
	}
}

func TestReload(t *testing.T) {
	inBubble(t, func(t *testing.T, s *site) {
		write := func(source string) error {
			testutil.OK(t, os.WriteFile(filepath.Join(s.dir, configFile), []byte(source), 0o600))
			return s.Reload()
		}
		windows := "\uFEFF" + strings.ReplaceAll(minimalConfig+"vehicle_rate = 3\nlisten = \":1\"\n", "\n", "\r\n")
		testutil.OK(t, write(windows))
		testutil.WantText(t, write(minimalConfig+"vehicle_rate = 4\nreport_rate = -1"), "report_rate")
		if c := s.Config(); c.VehicleRate != 3 || c.Listen != DefaultListen || c.Addresses[0] != "a:1" {
			t.Errorf("in force: %+v", c)
		}
	})
}

func FuzzConfig(f *testing.F) {
	f.Add(testutil.Must(Setup{}.config()))
	f.Add([]byte("version = 1\naddresses = null\nlisten = null\nmax_reports = 1e99"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		source, err := text.Decode(raw)
		if err != nil {
			return
		}
		if c, err := parseConfig("", source); err == nil && (uplink.CheckAddresses(c.Addresses) != nil || c.MaxReports < 1) {
			t.Fatalf("accepted %+v", c)
		}
	})
}

// TestKeptDirectories opens what earlier versions wrote. Never record over one that
// has been released.
func TestKeptDirectories(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	if *record != "" {
		inBubble(t, func(t *testing.T, s *site) {
			u := s.connect(key)
			testutil.Must(u.Enroll(s.ctx, testutil.Must(s.AddVehicle(s.ctx, "kept")).Token.Secret))
			testutil.OK(t, u.report(s.seal(s.enrol("gone").provision(), "x")))
			testutil.Must(s.Revoke(s.ctx, "gone", ""))
			to := filepath.Join("testdata", *record)
			testutil.OK(t, os.MkdirAll(to, 0o755))
			testutil.OK(t, os.WriteFile(filepath.Join(to, "credential"), testutil.Must(u.Credentials(s.ctx, 0, 1)).Items[0], 0o644))
			testutil.OK(t, s.Backup(s.ctx, filepath.Join(to, "backup"), noProgress))
			testutil.OK(t, s.Close())
			testutil.OK(t, os.CopyFS(filepath.Join(to, "dir"), os.DirFS(s.dir)))
		})
	}
	kept := testutil.Must(filepath.Glob("testdata/v*"))
	if len(kept) == 0 {
		t.Fatal("no kept directories")
	}
	for _, from := range kept {
		inBubble(t, func(t *testing.T, _ *site) {
			dir := t.TempDir()
			testutil.OK(t, os.CopyFS(dir, os.DirFS(filepath.Join(from, "dir"))))
			testutil.OK(t, os.Chmod(dir, 0o700))
			for _, s := range []*site{openSite(t, dir), restoreSite(t, filepath.Join(from, "backup"), "")} {
				u := s.connect(key)
				if got, want := testutil.Must(u.Credentials(s.ctx, 0, 1)).Items, testutil.Must(os.ReadFile(filepath.Join(from, "credential"))); !reflect.DeepEqual(got, [][]byte{want}) {
					t.Errorf("%s: the credential has changed", from)
				}
				entries, _ := u.blacklist(uplink.Cursor{})
				reports := testutil.Must(store.Collect(s.Reports(s.ctx, "gone")))
				if len(entries) != 1 || len(reports) != 1 || len(testutil.Must(store.Collect(s.Audit(s.ctx, "gone", time.Time{})))) != 4 {
					t.Fatalf("%s: %d entries, %d reports", from, len(entries), len(reports))
				}
				if found := testutil.Must(s.trace(s.ctx, testPSID, reports[0].Data)); !found.Intact || found.Vehicle.Number != s.record("gone").Number {
					t.Errorf("%s: a kept frame traces as %+v", from, found)
				}
			}
		})
	}
}
