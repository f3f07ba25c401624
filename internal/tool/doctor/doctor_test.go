package doctor

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/servicetest"
)

type findings []Finding

func examine(t *testing.T, u *servicetest.Unit) (all findings) {
	Examine(t.Context(), u.Path, func(f Finding) { all = append(all, f) })
	return all
}

func (all findings) want(t *testing.T, check string, result Result, words string) {
	t.Helper()
	if !slices.ContainsFunc(all, func(f Finding) bool {
		return f.Check == check && f.Result == result && strings.Contains(f.Message, words)
	}) {
		t.Errorf("no %s %s with %q in %q", result, check, words, all)
	}
}

func (all findings) wantNoFailure(t *testing.T) {
	t.Helper()
	if slices.ContainsFunc(all, func(f Finding) bool { return f.Result == Failed }) {
		t.Errorf("a failure in %q", all)
	}
}

// snapshot describes every file of a unit.
func snapshot(t *testing.T, u *servicetest.Unit) map[string]string {
	files := map[string]string{}
	testutil.OK(t, filepath.Walk(filepath.Dir(u.Path), func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			files[path] = fmt.Sprint(info.Mode(), info.Size(), info.ModTime())
		}
		return err
	}))
	return files
}

func TestSoundUnit(t *testing.T) {
	u := servicetest.NewFleet(t).Enrolled("car", "clock { kernel = false }")
	all := examine(t, u)
	all.wantNoFailure(t)
	all.want(t, "daemon", Warning, "not running")
	all.want(t, "clock", Warning, "only source")
	for _, check := range []string{"configuration", "permissions", "radio", "authority", "credentials"} {
		all.want(t, check, OK, "")
	}

	u.Start(client.Ready)
	all = examine(t, u)
	all.wantNoFailure(t)
	all.want(t, "daemon", OK, "ready")
	all.want(t, "radio", OK, "udp is up")
	all.want(t, "clock", OK, "by authority")
	testutil.OK(t, os.Chmod(u.Socket, 0o666))
	examine(t, u).want(t, "permissions", Failed, "chmod 660")
}

func TestNewUnitIsLeftAsItIs(t *testing.T) {
	u := servicetest.NewFleet(t).NewUnit("")
	before := snapshot(t, u)
	all := examine(t, u)
	all.want(t, "credentials", Failed, "obud enroll")
	all.want(t, "authority", Skipped, "")
	if !maps.Equal(before, snapshot(t, u)) {
		t.Error("files changed")
	}
}

func TestEachDamagedFileIsNamedAndLeft(t *testing.T) {
	u := servicetest.NewFleet(t).Enrolled("car", "")
	periods, err := filepath.Glob(filepath.Join(u.Keystore, "keys-*", "periods", "*"))
	testutil.OK(t, err)
	keys := filepath.Dir(filepath.Dir(periods[0]))
	damaged := append(periods[:3:3], filepath.Join(keys, "revoked.note"))
	for _, name := range []string{"unit", "seeds", "replay.note"} {
		damaged = append(damaged, filepath.Join(u.Keystore, name))
	}
	for _, path := range damaged {
		testutil.OK(t, os.WriteFile(path, []byte("worn out"), 0o600))
	}
	before := snapshot(t, u)
	all := examine(t, u)
	for _, path := range damaged {
		all.want(t, "credentials", Failed, path+": the file is damaged")
	}
	all.want(t, "credentials", Failed, "no credential for now")
	if !maps.Equal(before, snapshot(t, u)) {
		t.Error("files changed")
	}
}

func TestFaultsOfTheMachine(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "gnss")
	u := servicetest.NewFleet(t).Enrolled("car", "")
	u.Radio = `radio "ethernet" { interface = "obud-none0" }`
	u.Configure(fmt.Sprintf("socket_group = \"obud-no-such-group\"\nclock {\ngnss { device = %q }\n}", missing))
	testutil.OK(t, os.Chmod(filepath.Join(u.Keystore, "unit"), 0o644))
	testutil.OK(t, os.WriteFile(u.Socket, nil, 0o600))
	all := examine(t, u)
	all.want(t, "radio", Failed, "obud-none0")
	all.want(t, "clock", Failed, missing+" does not exist")
	all.want(t, "permissions", Failed, "unit; run `chmod -R go= '"+u.Keystore+"'`")
	all.want(t, "permissions", Failed, "create the group")
	all.want(t, "permissions", Failed, "not a socket")

	u.Configure("keystor = 1")
	all = examine(t, u)
	all.want(t, "configuration", Failed, u.Path+":1:")
	all.want(t, "radio", Skipped, "")
}

func TestForeignFile(t *testing.T) {
	testutil.NeedRoot(t)
	u := servicetest.NewFleet(t).Enrolled("car", "")
	testutil.OK(t, os.Chown(filepath.Join(u.Keystore, "unit.copy"), 12345, -1))
	examine(t, u).want(t, "permissions", Failed, "unit.copy is not; run `chown -R root:")
}

func TestFaultsOfTheAuthority(t *testing.T) {
	fleet, stranger, nobody := servicetest.NewFleet(t), servicetest.NewFleet(t), servicetest.Address(t)
	u := fleet.Enrolled("car", "")
	with := func(first, second string) findings {
		u.Configure(fmt.Sprintf("authority = [%q, %q]", first, second))
		return examine(t, u)
	}
	all := with(nobody, fleet.Address)
	all.wantNoFailure(t)
	all.want(t, "authority", Warning, nobody)

	all = with(nobody, stranger.Address)
	all.want(t, "authority", Failed, nobody)
	all.want(t, "authority", Failed, stranger.Address+": the server's key is not")

	_, err := fleet.Revoke(t.Context(), "car", "test")
	testutil.OK(t, err)
	with(nobody, fleet.Address).want(t, "authority", Failed, "aad vehicle rejoin")
}
