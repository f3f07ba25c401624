package processes

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
)

func awaitMembership(u *Unit, what string, done func(client.Membership) bool) {
	u.tb.Helper()
	u.Await(what, func(s client.Status) bool { return len(s.Clusters) == 1 && done(s.Clusters[0]) })
}

// whisper requires that a message to the cluster reaches a member's `obud listen`.
// It sends again if need be, since a loaded machine can make a member miss a token.
func whisper(t *testing.T, from, to *Unit) {
	t.Helper()
	listener := Start(t, to.Command("listen", "--cluster=platoon", "--count=1"))
	listener.AwaitLog("listening")
	testutil.Await(t, "a message in the cluster", func() bool {
		_ = Start(t, from.Command("send", "--cluster=platoon", "from "+from.Name)).Wait()
		return listener.Ended()
	})
	if want := "cluster platoon: from " + from.Name; !strings.Contains(listener.Stdout(), want) {
		t.Fatalf("%s printed %q, want %q", to.Name, listener.Stdout(), want)
	}
}

func says(t *testing.T, out []byte, words ...string) {
	t.Helper()
	if slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(string(out), w) }) {
		t.Fatalf("got %q, want %q", out, words)
	}
}

func TestClusterBetweenProcesses(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 1, "--step=1s")
	server := aa.Start(0)
	a, b, c, late, outsider := aa.Add("a"), aa.Add("b"), aa.Add("c"), aa.Add("late"), aa.Add("outsider")
	code := filepath.Join(a.Dir, "code.txt")
	testutil.OK(t, os.WriteFile(code, []byte("\xff\xfes\x00e\x00s\x00a\x00m\x00e\x00\r\x00\n\x00"), 0o600)) // as Notepad saves it

	Refused(t, a.Command("cluster", "join", "platoon"), `no cluster named "platoon"`)
	says(t, a.Run("cluster", "form", "platoon", "--invitation-file", code), "waiting for founders", "1 of its 3")
	Refused(t, b.Command("cluster", "form", "platoon", "--invitation=sesame", "--wait=1ms"), "no cluster token", "2 of its 3")
	says(t, c.Run("cluster", "form", "Platoon", "--invitation=sesame", "--wait=1m"), "platoon: holds the cluster token; 3 members")
	Refused(t, late.Command("cluster", "join", "platoon", "--invitation=barley"), "invitation code", "wrong")
	Refused(t, late.Command("cluster", "join", "platoon", "--invitation="), "empty")
	says(t, late.Run("cluster", "join", "platoon", "--invitation=sesame", "--wait=1m"), "holds the cluster token; 4 members")
	whisper(t, a, late)
	says(t, outsider.Run("cluster", "list", "--all"), "platoon", "4 of 64", "invitation")
	says(t, a.Run("status"), "Cluster      platoon: ")
	says(t, aa.Run("cluster", "list", "--json"), `"members":["a","b","c","late"]`)
	Refused(t, outsider.Command("send", "--cluster=platoon", "x"), "not in a cluster")
	Refused(t, a.Command("send", "--cluster=", "x"), "--cluster is empty")

	t.Log("the cluster needs no authority, even for a daemon that was killed")
	server.Kill()
	b.Daemon.Kill()
	b.Start()
	whisper(t, c, b)
	aa.Start(0)

	says(t, late.Run("cluster", "leave", "platoon"), "platoon: left")
	for _, u := range []*Unit{a, b, c} {
		awaitMembership(u, "the new deal", func(m client.Membership) bool { return m.Deal == 1 })
	}
	whisper(t, b, a)
	for i, u := range []*Unit{a, b, c} {
		if m := Lines[client.Membership](t, u.Run("cluster", "dissolve", "platoon", "--json"))[0]; m.Votes != i+1 {
			t.Fatalf("got %+v", m)
		}
	}
	awaitMembership(a, "the end", func(m client.Membership) bool { return m.State == client.ClusterEnded })
	says(t, a.Run("cluster", "list"), "platoon: ended: the cluster was dissolved")
	testutil.Await(t, "the authority's clock to reach the end", func() bool { return strings.Contains(string(aa.Run("cluster", "list", "--all")), "dissolved") })
	if s := outsider.Status(); s.Delivered > 0 || s.Control == 0 {
		t.Errorf("the outsider verified %d frames and read %d", s.Control, s.Delivered)
	}
}

func TestClusterFormsAcrossTwoReplicas(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 2, "--step=1s", "--database="+pgtest.Database(t))
	first := aa.Start(0)
	aa.Start(1)
	var units []*Unit
	for i, replicas := range [][]int{{0, 1}, {1}, {1}, {1}} {
		u := aa.Enrol(fmt.Sprint("car", i))
		var addresses []string
		for _, n := range replicas {
			addresses = append(addresses, fmt.Sprintf("%q", aa.Addresses[n]))
		}
		u.Settings = "authority = [" + strings.Join(addresses, ", ") + "]"
		u.Start()
		u.AwaitState(client.Ready)
		u.Run("cluster", "form", "platoon")
		units = append(units, u)
	}
	whisper(t, units[1], units[0])
	if got := units[0].Status().Authority.Address; got != aa.Addresses[0] {
		t.Fatalf("the first founder is at %s, and not at the first replica", got)
	}

	first.Kill()
	aa.Run("vehicle", "revoke", "car3")
	for _, u := range units[:3] {
		awaitMembership(u, "the new deal", func(m client.Membership) bool { return m.Deal == 1 && m.Members == 3 })
	}
	whisper(t, units[0], units[2])
}
