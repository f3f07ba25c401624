package processes

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/capturetest"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/internal/tool/inspect"
)

// A wiredUnit runs in a network namespace of its own, on the interface wave0. It
// has no coverage there, and keeps the time that it got at enrolment.
type wiredUnit struct {
	*Unit
	ns *radiotest.Namespace
}

func wiredPair(t *testing.T) (a, b wiredUnit) {
	a.ns, b.ns = radiotest.NewNamespace(t), radiotest.NewNamespace(t)
	a.ns.Veth("wave0", b.ns, "wave0")
	aa := StartAuthority(t, lenient)
	aa.Enrol("revoked") // so that the keystores have a blacklist
	aa.Run("vehicle", "revoke", "revoked")
	a.Unit, b.Unit = aa.Enrol("a"), aa.Enrol("b")
	for _, u := range []wiredUnit{a, b} {
		u.Radio, u.Settings = `radio "ethernet" { interface = "wave0" }`, "relay_budget = 0"
		u.ns.Do(u.Start)
		u.AwaitState(client.Ready)
	}
	return a, b
}

func TestRealMessagesCrossAVeth(t *testing.T) {
	t.Parallel()
	tshark, dumpcap, payloads := testutil.NeedTool(t, "tshark"), testutil.NeedTool(t, "dumpcap"), capturetest.BSMs(t)
	a, b := wiredPair(t)
	capture := filepath.Join(a.Dir, "veth.pcapng")
	var capturing *Process
	b.ns.Do(func() {
		capturing = Start(t, exec.Command(dumpcap, "-q", "-i", "wave0", "-f", "ether proto 0x88dc", "-c", strconv.Itoa(len(payloads)), "-w", capture))
	})
	capturing.AwaitLog("File: ")

	senders, inboxes := []wiredUnit{a, b}, []*Inbox{b.Listen(client.Filter{}), a.Listen(client.Filter{})}
	for i, payload := range payloads {
		senders[i%2].Send(payload)
		if e := inboxes[i%2].Next(client.MessageEvent); !e.Verified || e.PSID != BSM || !bytes.Equal(e.Payload, payload) {
			t.Fatalf("message %d is %x, and arrived as %+v", i, payload, e)
		}
	}
	testutil.OK(t, capturing.Wait())

	rows := strings.Split(strings.TrimSpace(string(Output(t, exec.Command(tshark, "-n", "-r", capture, "-T", "fields",
		"-e", "frame.protocols", "-e", "_ws.malformed", "-e", "_ws.expert", "-e", "wsmp.psid", "-e", "ieee1609dot2.unsecuredData")))), "\n")
	lines := Lines[inspect.Line](t, b.Run("inspect", capture, "--json"))
	if len(rows) != len(payloads) || len(lines) != len(payloads) {
		t.Fatalf("of %d frames tshark lists %d, and obud inspect %d", len(payloads), len(rows), len(lines))
	}
	for i, payload := range payloads {
		if want := "eth:ethertype:wsmp:ieee1609dot2\t\t\t0x00000020\t" + hex.EncodeToString(payload); !strings.HasPrefix(rows[i], want) {
			t.Fatalf("tshark reads frame %d as %q, want %q and a trailer", i+1, rows[i], want)
		}
		if l := lines[i]; l.Verified == nil || !*l.Verified || l.Source != lines[0].Source {
			t.Fatalf("obud inspect reads frame %d as %+v", i+1, l)
		}
	}
}

// cpuTime is what a process has used, in the kernel's hundredths of a second.
func cpuTime(t *testing.T, p *Process) time.Duration {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.Cmd.Process.Pid))
	testutil.OK(t, err)
	var user, system int64
	_, err = fmt.Sscan(strings.Join(strings.Fields(string(stat))[13:15], " "), &user, &system)
	testutil.OK(t, err)
	return time.Duration(user+system) * 10 * time.Millisecond
}

func TestTheInterfaceGoesDownVanishesAndReturns(t *testing.T) {
	t.Parallel()
	a, b := wiredPair(t)
	for _, fault := range []struct {
		name        string
		cause, mend func()
	}{
		{"down", func() { a.ns.SetUp("wave0", false) }, func() { a.ns.SetUp("wave0", true) }},
		{"gone", func() { a.ns.Delete("wave0") }, func() { a.ns.Veth("wave0", b.ns, "wave0") }},
	} {
		fault.cause()
		b.AwaitState(client.RadioDown)
		if s := a.AwaitState(client.RadioDown); !strings.Contains(s.Problem, "wave0") {
			t.Errorf("%s: the problem is %q", fault.name, s.Problem)
		}
		Refused(t, a.Command("send", "lost"), "wave0")

		const watch = time.Second // a busy loop shows only as CPU time over an interval
		before := cpuTime(t, a.Daemon) + cpuTime(t, b.Daemon)
		time.Sleep(watch)
		if used := cpuTime(t, a.Daemon) + cpuTime(t, b.Daemon) - before; used > watch/10 {
			t.Errorf("%s: the daemons used %v of CPU in %v", fault.name, used, watch)
		}

		fault.mend()
		a.AwaitState(client.Ready)
		b.AwaitState(client.Ready)
		exchange(t, a.Unit, b.Unit)
		exchange(t, b.Unit, a.Unit)
	}

	// A loaded machine can make one stop slow, and a fault makes every one.
	for try := 1; ; try++ {
		a.Listen(client.Filter{})
		began := time.Now()
		a.Daemon.Stop()
		if took := time.Since(began); took < time.Second {
			break
		} else if try == 5 {
			t.Fatalf("on a silent link the daemon took %v to stop", took)
		}
		a.ns.Do(a.Start)
	}
}
