package radios

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
)

// await allows for an emulated processor on a busy machine.
func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// daemon runs a process until the test ends, and shows its log if the test fails.
func daemon(t *testing.T, as *syscall.SysProcAttr, name string, args ...string) {
	var log bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.SysProcAttr, cmd.Stdout, cmd.Stderr = as, &log, &log
	testutil.OK(t, cmd.Start())
	t.Cleanup(func() {
		testutil.OK(t, cmd.Process.Signal(syscall.SIGTERM))
		if err := cmd.Wait(); err != nil {
			t.Errorf("%v: %v", cmd, err)
		}
		if t.Failed() {
			t.Logf("%v:\n%s", cmd, &log)
		}
	})
}

// A vehicle is an obud process, with an application that listens.
type vehicle struct {
	*client.Client
	name, config string

	mu    sync.Mutex
	heard map[string]client.Message // by payload
}

// startVehicle runs obud as nobody, with only the capabilities that the docs name.
func startVehicle(t *testing.T, m mode, card int, capabilities ...uintptr) *vehicle {
	const nobody = 65534
	v := &vehicle{name: fmt.Sprint("car", card), heard: map[string]client.Message{}}
	dir, err := os.MkdirTemp("", v.name)
	testutil.OK(t, err)
	testutil.OK(t, os.Chown(dir, nobody, nobody))
	v.config, v.Client = filepath.Join(dir, "obud.hcl"), client.New(filepath.Join(dir, "obud.sock"))
	t.Cleanup(v.Close)
	testutil.OK(t, os.WriteFile(v.config, fmt.Appendf(nil, `
		keystore = "keys"
		socket   = "obud.sock"
		radio %q {
		  interface = "wlan%d"
		  channel   = 180
		  framing   = %q
		}`, m.name, card, []string{"epd", "snap"}[card%2]), 0o644))
	as := &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}, AmbientCaps: capabilities}
	daemon(t, as, "obud", "run", "--config", v.config)
	await(t, v.name+" answers", func() bool { _, err := v.Status(t.Context()); return err == nil })
	return v
}

// obud runs a command that is safe to repeat, as it must be if a stalled guest
// lets its call to the authority time out.
func (v *vehicle) obud(t *testing.T, args ...string) {
	t.Helper()
	for try := 1; ; try++ {
		out, err := exec.Command("obud", append(args, "--config", v.config)...).CombinedOutput()
		if err == nil {
			return
		}
		if t.Logf("%s: obud %s: %v: %s", v.name, args[0], err, out); try == 3 {
			t.FailNow()
		}
	}
}

func (v *vehicle) status(t *testing.T) client.Status {
	t.Helper()
	s, err := v.Status(t.Context())
	testutil.OK(t, err)
	return s
}

func (v *vehicle) listen(t *testing.T) {
	stream, err := v.Listen(t.Context(), client.Filter{})
	testutil.OK(t, err)
	go func() {
		defer stream.Close()
		for e, err := stream.Next(); err == nil; e, err = stream.Next() {
			v.mu.Lock()
			v.heard[string(e.Payload)] = e.Message
			v.mu.Unlock()
		}
	}()
}

func (v *vehicle) hasHeard(payload string) (client.Message, bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	m, ok := v.heard[payload]
	return m, ok
}

// exchange has each vehicle send count messages like template, and requires that
// each of the others hears all of them. It sends one again if it is not heard: an
// OCB receiver drops the first frame, and a stalled guest lets frames go stale.
func exchange(t *testing.T, fleet []*vehicle, label string, count int, template client.Outgoing, check func(client.Message) bool) {
	t.Helper()
	sends := 0
	for i := range count {
		payload := func(from *vehicle) string { return fmt.Sprintf("%s %d from %s", label, i, from.name) }
		missed := func(from *vehicle) bool {
			for _, to := range fleet {
				if m, ok := to.hasHeard(payload(from)); ok && (to == from || !m.Verified || m.PSID != template.PSID || m.Cluster != template.Cluster || !check(m)) {
					t.Fatalf("%s heard %q as %+v", to.name, payload(from), m)
				} else if !ok && to != from {
					return true
				}
			}
			return false
		}
		var sentAt time.Time
		await(t, fmt.Sprintf("everyone has heard %s %d", label, i), func() bool {
			unheard := slices.DeleteFunc(slices.Clone(fleet), func(from *vehicle) bool { return !missed(from) })
			if time.Since(sentAt) < 5*time.Second {
				return len(unheard) == 0
			}
			for _, from := range unheard {
				template.Payload = []byte(payload(from))
				if _, err := from.Send(t.Context(), template); err != nil {
					t.Logf("%s: %v", from.name, err)
				} else {
					sends++
				}
			}
			sentAt = time.Now()
			return len(unheard) == 0
		})
	}
	t.Logf("%d %s messages reached both other vehicles in %d sends", count*len(fleet), label, sends)
	if sends > 2*count*len(fleet) {
		t.Error("too many were lost")
	}
}

func TestGuestDaemons(t *testing.T) {
	eachMode(t, openDomain, func(t *testing.T, m mode) {
		air, authority := tapAir(t), filepath.Join(t.TempDir(), "aad")
		command(t, "aad", "init", "--dir", authority, "--period", "1m", "--window", "30m", "--freshness", "10s")
		daemon(t, nil, "aad", "run", "--dir", authority)
		await(t, "the authority listens", func() bool {
			conn, err := net.Dial("tcp", "127.0.0.1:7447")
			return err == nil && conn.Close() == nil
		})

		var fleet []*vehicle
		for card := range 3 {
			v := startVehicle(t, m, card, unix.CAP_NET_RAW, unix.CAP_NET_ADMIN)
			v.obud(t, "enroll", strings.TrimSpace(command(t, "aad", "vehicle", "add", "--dir", authority, v.name)))
			v.listen(t)
			fleet = append(fleet, v)
		}
		for _, v := range fleet {
			await(t, v.name+" is ready", func() bool { return v.status(t).State == client.Ready })
		}

		hasRSSI := func(heard client.Message) bool { return (heard.RSSI != nil) == (m.name == "monitor") }
		exchange(t, fleet, "broadcast", 20, client.Outgoing{PSID: 0x20, Priority: 6}, hasRSSI)

		// The authority deals shares, but the token can come only over the air.
		for _, v := range fleet {
			v.obud(t, "cluster", "form", "platoon")
		}
		for _, v := range fleet {
			await(t, v.name+" holds the token", func() bool {
				clusters, err := v.Memberships(t.Context())
				return err == nil && len(clusters) == 1 && clusters[0].State == client.ClusterReady
			})
		}
		exchange(t, fleet, "cluster", 20, client.Outgoing{PSID: 0x20, Cluster: "platoon"}, hasRSSI)

		for _, v := range fleet {
			s := v.status(t)
			for reason, n := range s.Dropped {
				if n > 0 && reason != "stale" && reason != "clock" {
					t.Errorf("%s dropped %d frames as %s", v.name, n, reason)
				}
			}
		}
		var all []byte
		for _, p := range air.save(m.name) {
			all = append(all, p.data...)
		}
		if !bytes.Contains(all, []byte("broadcast 0 from car0")) || bytes.Contains(all, []byte("cluster 0 from")) || bytes.Contains(all, []byte("platoon")) {
			t.Error("the air must show broadcasts, and neither the cluster's messages nor its name")
		}
	})
}

func TestGuestDaemonWithoutPrivilege(t *testing.T) {
	plugIn(t, openDomain)
	if s := startVehicle(t, monitorMode, 0, unix.CAP_NET_RAW).status(t).Radio; s.Up || !strings.Contains(s.Problem, "give obud CAP_NET_ADMIN") {
		t.Errorf("status %+v", s)
	}
}
