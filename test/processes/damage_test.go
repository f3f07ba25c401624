package processes

import (
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
)

// damage flips a bit of the last file that matches a pattern.
func damage(t *testing.T, u *Unit, pattern string) (path string) {
	t.Helper()
	paths := stored(u, pattern)
	if len(paths) == 0 {
		t.Fatalf("there is no %s", pattern)
	}
	path = paths[len(paths)-1]
	data, err := os.ReadFile(path)
	testutil.OK(t, err)
	data[len(data)/2] ^= 0x10
	testutil.OK(t, os.WriteFile(path, data, 0o600))
	return path
}

// recovers requires that a daemon that starts with a damaged file names it, gets
// back to how it should be, and leaves no damage on disk.
func recovers(t *testing.T, u *Unit, pattern string, well func(client.Status) bool) {
	t.Helper()
	path := damage(t, u, pattern)
	u.Start()
	u.Daemon.AwaitLog(path + ": the file is damaged")
	u.Await("recovery from damage to "+pattern, func(s client.Status) bool { return well(s) && len(s.Warnings) == 0 && len(unsound(u)) == 0 })
}

func TestEachKindOfDamagedFileIsNamedAndMended(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 1, lenient)
	aa.Configure(unlimited)
	server := aa.Start(0)
	u, token := aa.NewUnit("worn"), aa.Token("add", "worn")
	u.Settings = "clock { kernel = false }"
	witness, revoked := aa.Add("witness"), aa.Add("revoked")
	frames := [][]byte{exchange(t, revoked, witness).Frame, exchange(t, revoked, witness).Frame}
	aa.Run("vehicle", "revoke", "revoked")
	revoked.AwaitState(client.Revoked)
	revoked.Daemon.Stop()
	witness.Await("the entry", func(s client.Status) bool { return s.Blacklist.Entries == 1 })
	enrolWholly(t, u, token)

	until := time.Now().Add(time.Hour)
	well := func(s client.Status) bool {
		return s.State == client.Ready && s.Blacklist.Entries == 1 && s.Credentials.Until.After(until.Add(-time.Minute)) && noReportsWait(s)
	}
	for _, pattern := range []string{"unit", "unit.copy", "seeds", "seeds.copy", "clock.note", "replay.note", credentialFiles, "fleet-*/blacklist/*"} {
		recovers(t, u, pattern, well)
		exchange(t, u, witness)
		u.Daemon.Stop()
	}
	recovers(t, revoked, "keys-*/revoked.note", func(s client.Status) bool { return s.State == client.Revoked })

	// A report cannot be fetched again, so a damaged one is counted as dropped.
	server.Stop()
	u.Start()
	testutil.OK(t, report(t, u, frames[0], "sound"))
	testutil.OK(t, report(t, u, frames[1], "damaged"))
	u.Daemon.Stop()
	aa.Start(0)
	recovers(t, u, reportFiles, func(s client.Status) bool { return well(s) && s.Reports.Dropped == 1 })
	if got := reasonsAgainst(t, aa, revoked); !slices.Equal(got, []string{"sound"}) {
		t.Errorf("the authority has the reports %q", got)
	}
	u.Daemon.Stop()

	first, second := damage(t, u, "unit"), damage(t, u, "unit.copy")
	u.Start()
	Refused(t, u.Command("send", "who am I"), first, second, "obud enroll")
	enrolWholly(t, u, token)
	u.Await("the same token to work again", well)
	exchange(t, u, witness)
}

func TestAShortageOfDescriptorsCostsNoCredential(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 1, "--step=1s", "--period=2s", "--window=4m")
	server := aa.Start(0)
	u := aa.Add("starved")
	server.Stop()
	var limit unix.Rlimit
	pid := u.Daemon.Cmd.Process.Pid
	testutil.OK(t, unix.Prlimit(pid, unix.RLIMIT_NOFILE, nil, &limit))
	testutil.OK(t, unix.Prlimit(pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Max: limit.Max}, nil))
	u.AwaitState(client.Unprovisioned) // over the connection that is already open
	testutil.OK(t, unix.Prlimit(pid, unix.RLIMIT_NOFILE, &limit, nil))
	u.Send([]byte("at once"))
}
