package processes

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
)

func TestASecondDaemonIsRefused(t *testing.T) {
	t.Parallel()
	aa := StartAuthority(t, lenient)
	first, witness, second := aa.Add("first"), aa.Add("witness"), aa.NewUnit("second")
	Refused(t, first.Command("run"), first.Keystore, "another obud")

	// Another path to the same directory, and another socket.
	testutil.OK(t, os.Symlink(first.Keystore, second.Keystore))
	Refused(t, second.Command("run"), second.Keystore, "another obud")
	if _, err := os.Stat(filepath.Join(first.Keystore, "replay.note")); err == nil {
		t.Error("the refused daemon recorded a clean stop")
	}
	first.App.Close()
	exchange(t, first, witness)

	first.Daemon.Kill()
	second.Start()
	exchange(t, second, witness)
}

// broadcast puts a WSM on a fleet's channel.
func broadcast(t *testing.T, aa *Authority, wsm []byte) {
	conn, err := net.Dial("udp4", aa.Channel)
	testutil.OK(t, err)
	defer conn.Close()
	_, err = conn.Write(append([]byte{1}, wsm...))
	testutil.OK(t, err)
}

func TestAReplayIsRefusedAcrossARestart(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(*Process){"clean": (*Process).Stop, "kill": func(p *Process) { p.Kill() }} {
		t.Run(name, func(t *testing.T) {
			aa := StartAuthority(t, lenient)
			sender, u, newcomer := aa.Add("sender"), aa.Add("restarting"), aa.Enrol("newcomer")
			frame := exchange(t, sender, u).Frame
			newcomer.Start()
			for restart := range 2 { // the second follows a run that accepted nothing
				stop(u.Daemon)
				u.Start()
				u.AwaitState(client.Ready)
				if restart == 1 {
					broadcast(t, aa, frame)
				}
			}
			if s := u.Await("the replay", func(s client.Status) bool { return s.Delivered+s.Dropped["stale"] > 0 }); s.Delivered > 0 {
				t.Fatal("the replay was delivered")
			}
			newcomer.Await("proof that the frame was still fresh", func(s client.Status) bool { return s.Delivered == 1 })
			if name == "clean" {
				u.Await("a new frame", func(s client.Status) bool {
					sender.Send([]byte("new"))
					return s.Delivered > 0
				})
			}
		})
	}
}

func TestAUnitFailsOverBetweenReplicas(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 2, lenient, "--database="+pgtest.Database(t))
	replicas := []*Process{aa.Start(0), aa.Start(1)}
	u := aa.NewUnit("roaming")
	u.Settings = "relay_budget = 0"
	enrolWholly(t, u, aa.Token("add", u.Name))
	u.Start()

	for dead, live := range []int{1, 0} {
		rogue := aa.Add(fmt.Sprintf("rogue-%d", dead))
		frame := exchange(t, rogue, u).Frame
		rogue.Daemon.Stop() // so that only the authority can tell of its entry
		u.Await("the replica that is to die", func(s client.Status) bool { return s.Authority.Connected && s.Authority.Address == aa.Addresses[dead] })

		testutil.OK(t, report(t, u, frame, "as it died"))
		replicas[dead].Kill()
		u.Await("the report to be sent", noReportsWait)
		aa.Run("vehicle", "revoke", rogue.Name)
		u.Await("the revocation, from the other replica", func(s client.Status) bool {
			return s.Blacklist.Entries == dead+1 && s.Authority.Connected && s.Authority.Address == aa.Addresses[live]
		})
		if got := reasonsAgainst(t, aa, rogue); !slices.Equal(got, []string{"as it died"}) {
			t.Errorf("the authority has the reports %q", got)
		}
		enrolWholly(t, aa.NewUnit("late"), aa.Token("add", fmt.Sprintf("late-%d", dead)))
		replicas[dead] = aa.Start(dead)
	}
}
