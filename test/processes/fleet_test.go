package processes

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
)

// awaitList waits until `aad vehicle list` gives some names for a filter.
func awaitList(t *testing.T, aa *Authority, want string, filter ...string) {
	t.Helper()
	for deadline := time.Now().Add(2 * testutil.Patience); ; time.Sleep(time.Second) {
		var names []string
		for _, v := range Lines[struct{ Name string }](t, aa.Run(append([]string{"vehicle", "list", "--json"}, filter...)...)) {
			names = append(names, v.Name)
		}
		if strings.Join(names, " ") == want {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("%q lists %q, want %q", filter, names, want)
		}
	}
}

func TestKilledCarsAndReplicasGoOffline(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 2, lenient, "--database="+pgtest.Database(t))
	replicas := []*Process{aa.Start(0), aa.Start(1)}
	start := func(name string, addresses ...string) *Unit {
		u := aa.Enrol(name)
		u.Settings = `authority = ["` + strings.Join(addresses, `", "`) + `"]`
		u.Start()
		return u
	}
	killed := start("killed", aa.Addresses[1])
	start("stranded", aa.Addresses[0])
	start("moving", aa.Addresses...)
	awaitList(t, aa, "killed stranded moving", "--online", "--state=ready")

	awaitList(t, aa, "", "--attention")

	killed.Daemon.Kill()
	replicas[0].Kill()
	awaitList(t, aa, "killed stranded", "--offline")
	awaitList(t, aa, "moving", "--", "-is:offline")
	for command, want := range map[string]string{"status": "1 of 3 enrolled", "vehicle show killed": "offline"} {
		if out := aa.Run(strings.Fields(command)...); !bytes.Contains(out, []byte(want)) {
			t.Errorf("aad %s does not say %q:\n%s", command, want, out)
		}
	}
	aa.Configure(`silent_after = "1s"`)
	awaitList(t, aa, "killed stranded", "--attention", "silent")
	aa.Start(0)
	awaitList(t, aa, "stranded moving", "--online")
}

// TestMoveTheAuthority follows the procedure in docs/operations.md.
func TestMoveTheAuthority(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 1, lenient)
	old, u := aa.Start(0), aa.Add("car")
	setAddresses := func(addresses ...string) {
		path := filepath.Join(aa.Dir, "aad.hcl")
		_, rest, _ := strings.Cut(string(testutil.Must(os.ReadFile(path))), "addresses = [")
		_, rest, _ = strings.Cut(rest, "]")
		testutil.OK(t, os.WriteFile(path, fmt.Appendf(nil, "version = 1\naddresses = [\"%s\"]%s", strings.Join(addresses, `", "`), rest), 0o600))
	}
	next := Address(t)
	setAddresses(aa.Addresses[0], next)
	old.Signal(syscall.SIGHUP)
	old.AwaitLog("configuration reloaded")
	awaitList(t, aa, "car", "addresses:old")
	u.Daemon.Stop() // rather than wait for its poll to end
	u.Start()
	awaitList(t, aa, "", "addresses:old")

	u.Daemon.Kill()
	old.Stop()
	moved := aa.Dir + "-moved"
	testutil.OK(t, os.Rename(aa.Dir, moved))
	aa.Dir, aa.Addresses = moved, []string{next}
	setAddresses(next)
	aa.Start(0)
	u.Start()
	u.Await("the new address", func(s client.Status) bool { return s.Authority.Connected && s.Authority.Address == next })
	awaitList(t, aa, "car", "--online", "addresses:current")
}
