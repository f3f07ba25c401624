package main

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/uplink"
)

var kills = flag.Int("kills", 8, "how many times TestKillLosesNothing kills aad, on each store")

// TestKillLosesNothing kills the server, and an `aad vehicle revoke` beside it,
// while vehicles enrol and report.
func TestKillLosesNothing(t *testing.T) {
	const perRound, reporters = 12, 4
	onBothStores(t, func(t *testing.T, s *site) {
		random := rand.New(rand.NewPCG(1, 2))
		tokens := s.fleet(1 + *kills*perRound)
		server := s.start("a:1")
		witness := s.unit(tokens[0], "a:1")
		seal := witness.sealer()
		var mu sync.Mutex
		var reported, revoked []string

		for round := range *kills {
			first := 1 + round*perRound
			victim := fmt.Sprint("v", first)
			s.unit(tokens[first], "a:1").sealer()
			revoke := s.command("vehicle", "revoke", victim)
			var said bytes.Buffer
			revoke.Stdout = &said
			testutil.Must(0, revoke.Start())

			// The kill comes after some number of acknowledgements, with more in flight.
			var wg sync.WaitGroup
			acks := make(chan struct{}, 10_000)
			units, enrolled := make([]unit, perRound-1), make([]bool, perRound-1)
			for i := range units {
				units[i] = s.unit(tokens[first+1+i], "a:1")
				wg.Go(func() {
					if enrolled[i] = units[i].enrol() == nil; !enrolled[i] {
						return
					}
					acks <- struct{}{}
					for n := 0; i < reporters; n++ {
						id := fmt.Sprint(round, i, n)
						if units[i].report(seal(id), id) != nil {
							return
						}
						mu.Lock()
						reported = append(reported, id)
						mu.Unlock()
						acks <- struct{}{}
					}
				})
			}
			for range 1 + random.IntN(2*perRound) {
				select {
				case <-acks:
				case <-time.After(patience):
					t.Fatal("aad has stopped acknowledging")
				}
			}
			server.kill()
			if round > 0 { // at least one revocation must be acknowledged
				_ = revoke.Process.Kill()
			}
			if _ = revoke.Wait(); said.Len() > 0 {
				revoked = append(revoked, victim)
			}
			wg.Wait()

			server = s.start("a:1")
			for i, u := range units {
				if _, err := u.Identity(u.ctx); enrolled[i] && err != nil {
					t.Fatalf("an acknowledged enrolment is lost: %v", err)
				}
				if err := u.enrol(); err != nil {
					t.Fatalf("a vehicle is locked out: %v", err)
				}
				u.Close()
			}
		}

		stored := map[string]bool{}
		for _, r := range lines(s.aad("report", "show", "v0", "--json")) {
			stored[r.Reason] = r.Verdict == "proven" && string(r.Payload) == r.Reason
		}
		var listed []string
		for _, v := range lines(s.aad("vehicle", "list", "--json")) {
			if v.Status == "revoked" {
				listed = append(listed, v.Name)
			}
		}
		if len(reported) == 0 || len(revoked) == 0 || slices.ContainsFunc(reported, func(id string) bool { return !stored[id] }) ||
			slices.ContainsFunc(revoked, func(name string) bool { return !slices.Contains(listed, name) }) {
			t.Errorf("acknowledged %q and %q; stored %v and %q", reported, revoked, stored, listed)
		}
		if entries := testutil.Must(witness.Blacklist(witness.ctx, uplink.Cursor{}, 0)).Entries; len(entries) != len(listed) {
			t.Errorf("%d vehicles are revoked, with %d entries", len(listed), len(entries))
		}
		t.Logf("%d kills; %d reports and %d revocations acknowledged", *kills, len(reported), len(revoked))
	})
}

func TestTwoReplicas(t *testing.T) {
	s := newSite(t, t.TempDir(), pgtest.Database(t))
	a := s.start("a:1")
	s.start("b:1")
	tokens := s.fleet(13)

	for _, token := range tokens[3:] {
		results := make([]error, 6)
		var wg sync.WaitGroup
		for i := range results {
			u := s.unit(token, token.Addresses[i%2])
			wg.Go(func() { results[i] = u.enrol() })
		}
		wg.Wait()
		if rest := slices.DeleteFunc(results, func(err error) bool { return errors.Is(err, uplink.ErrTokenUsed) }); len(rest) != 1 || rest[0] != nil {
			t.Fatalf("beside those told that the token is used: %v", rest)
		}
	}

	onA, onB, target := s.unit(tokens[0], "a:1", "b:1"), s.unit(tokens[1], "b:1"), s.unit(tokens[2], "b:1")
	testutil.Must(0, errors.Join(onA.enrol(), onB.enrol()))
	frame := target.sealer()("lie")
	testutil.Must(0, errors.Join(onA.report(frame, ""), onB.report(frame, "")))
	before := testutil.Must(onA.Credentials(onA.ctx, 0, 3))

	// A poll that starts before the revocation ends only if its replica notices. How
	// soon is pinned on an injected clock, in the authority's own tests.
	polls := make(chan error)
	for _, u := range []unit{onA, onB, target} {
		go func() {
			page, err := u.Blacklist(u.ctx, uplink.Cursor{}, patience)
			if err == nil && len(page.Entries) != 1 {
				err = fmt.Errorf("%d entries", len(page.Entries))
			}
			polls <- err
		}()
	}
	s.aad("vehicle", "revoke", "v2")
	start := time.Now()
	if failed := slices.DeleteFunc([]error{<-polls, <-polls, <-polls}, func(err error) bool { return err == nil }); len(failed) != 1 || !errors.Is(failed[0], uplink.ErrRevoked) {
		t.Fatalf("only the target should fail, as revoked: %v", failed)
	}
	t.Logf("the revocation reached both replicas' vehicles in %v", time.Since(start))

	a.kill()
	after := testutil.Must(onA.Credentials(onA.ctx, before.First+2, 1))
	if onA.Address() != "b:1" || !bytes.Equal(after.Items[0], before.Items[2]) {
		t.Errorf("at %s, the same period's credential differs", onA.Address())
	}
	if page := testutil.Must(onA.Blacklist(onA.ctx, uplink.Cursor{}, 0)); len(page.Entries) != 1 {
		t.Errorf("%d entries", len(page.Entries))
	}
	if groups := lines(s.aad("report", "list", "--json")); len(groups) != 1 || groups[0].Vehicle != "v2" || groups[0].Reporters != 2 || groups[0].Frames != 1 {
		t.Errorf("reports: %+v", groups)
	}
}

func (r *replica) health() int {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Get("http://" + r.metrics + "/healthz")
	if err != nil {
		r.t.Fatal(err)
	}
	defer resp.Body.Close()
	return resp.StatusCode
}

// TestFullDisk runs itself again in a mount namespace, to fill a file system of its own.
func TestFullDisk(t *testing.T) {
	const inside = "AAD_TEST_IN_NAMESPACE"
	if os.Getenv(inside) == "" {
		testutil.NeedRoot(t)
		cmd := exec.CommandContext(t.Context(), testutil.Must(os.Executable()), "-test.run=^TestFullDisk$")
		cmd.Env = append(os.Environ(), inside+"=1")
		cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
		if out, err := cmd.CombinedOutput(); errors.Is(err, syscall.EPERM) {
			testutil.Missing(t, "a mount namespace")
		} else if err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	disk := t.TempDir()
	testutil.Must(0, syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=4m"))
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	s := newSite(t, filepath.Join(disk, "aa"), "")
	server := s.start("a:1")
	tokens := s.fleet(2)
	old, fresh := s.unit(tokens[0], "a:1"), s.unit(tokens[1], "a:1")
	seal := old.sealer()
	testutil.Must(0, old.report(seal("x"), "before"))

	filler := filepath.Join(disk, "filler")
	if err := os.WriteFile(filler, make([]byte, 4<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	_, renewal := old.Credentials(old.ctx, 0, 12)
	for what, err := range map[string]error{"enrolment": fresh.enrol(), "report": old.report(seal("x"), "during"), "renewal": renewal} {
		if !errors.Is(err, uplink.ErrUnavailable) {
			t.Errorf("%s on a full disk: %v", what, err)
		}
	}
	for _, args := range [][]string{{"vehicle", "revoke", "v0"}, {"vehicle", "add", "late"}, {"backup", filepath.Join(disk, "backup")}, {"init", "--dir", filepath.Join(disk, "new")}} {
		if out, err := s.command(args...).CombinedOutput(); err == nil || !bytes.Contains(out, []byte("space")) || bytes.Contains(out, []byte("obud1_")) {
			t.Errorf("%v on a full disk: %v, %s", args, err, out)
		}
	}
	if _, err := old.Time(old.ctx, func() time.Duration { return 0 }); err != nil || server.health() != http.StatusServiceUnavailable {
		t.Errorf("time: %v; health %d", err, server.health())
	}

	testutil.Must(0, os.Remove(filler))
	if err := errors.Join(fresh.enrol(), old.report(seal("x"), "after")); err != nil || server.health() != http.StatusOK {
		t.Errorf("with room again: %v; health %d", err, server.health())
	}
	server.kill()
	if r := lines(s.aad("report", "show", "v0", "--json")); len(r) != 2 || r[0].Reason != "before" || r[1].Reason != "after" {
		t.Errorf("reports: %+v", r)
	}
	if v := lines(s.aad("vehicle", "list", "--json")); len(v) != 2 || v[0].Status != "enrolled" || v[1].Status != "enrolled" {
		t.Errorf("vehicles: %+v", v)
	}
	s.aad("init", "--dir", filepath.Join(disk, "new"))

	// With no process left, opening the database needs room too.
	testutil.WantErr(t, os.WriteFile(filler, make([]byte, 4<<20), 0o600), syscall.ENOSPC)
	if out, err := s.command("vehicle", "list").CombinedOutput(); err == nil || !bytes.Contains(out, []byte("space")) {
		t.Errorf("a listing on a full disk: %v, %s", err, out)
	}
	server = s.start("a:1")
	if _, err := old.Time(old.ctx, func() time.Duration { return 0 }); err != nil || server.health() != http.StatusServiceUnavailable {
		t.Errorf("after a start on a full disk, time: %v; health %d", err, server.health())
	}
	testutil.OK(t, os.Remove(filler))
	server.await("the database has answered")
	testutil.Must(old.Credentials(old.ctx, 0, 12))
}

func TestSystemdAndSignals(t *testing.T) {
	s := newSite(t, t.TempDir(), "")
	path := filepath.Join(t.TempDir(), "n")
	socket := testutil.Must(net.ListenPacket("unixgram", path))
	defer socket.Close()
	await := func(state string) {
		t.Helper()
		testutil.Must(0, socket.SetReadDeadline(time.Now().Add(patience)))
		for buf := make([]byte, 256); ; {
			n, _, err := socket.ReadFrom(buf)
			if err != nil {
				t.Fatalf("no %s: %v", state, err)
			}
			if strings.HasPrefix(string(buf[:n]), state) {
				return
			}
		}
	}
	server := s.start("a:1", "NOTIFY_SOCKET="+path, "WATCHDOG_USEC=300000", "WATCHDOG_PID=")
	await("READY=1")
	await("WATCHDOG=1")

	for _, step := range [][2]string{{"token_lifetime = \"1h\"\n", "configuration reloaded"}, {"nonsense\n", "keeping the last good configuration"}} {
		u := s.unit(testutil.Must(uplink.ParseToken(string(s.aad("vehicle", "add", step[1])))), "a:1")
		s.configure(step[0])
		testutil.Must(0, server.Process.Signal(syscall.SIGHUP))
		await("RELOADING=1\nMONOTONIC_USEC=")
		await("READY=1")
		server.await(step[1])
		testutil.Must(0, u.enrol())
	}

	testutil.Must(0, server.Process.Signal(syscall.SIGTERM))
	await("STOPPING=1")
	go func() {
		for server.Process.Signal(syscall.SIGHUP) == nil { // until it has gone
			runtime.Gosched()
		}
	}()
	if err := server.Wait(); err != nil {
		t.Errorf("exit: %v", err)
	}
}

func TestBackupWhileServing(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		server := s.start("a:1")
		u := s.unit(s.fleet(1)[0], "a:1")
		frame := u.sealer()("x")
		testutil.Must(0, u.report(frame, "\x1b[2J\u009b\u202e"))
		backup := filepath.Join(t.TempDir(), "backup")
		s.aad("backup", backup)
		server.kill()

		s.dir = filepath.Join(t.TempDir(), "restored")
		if strings.HasSuffix(t.Name(), "postgres") {
			s.aad("restore", backup, "--database", pgtest.Database(t))
		} else {
			s.aad("restore", backup)
		}
		s.start("a:1")
		testutil.Must(u.Credentials(u.ctx, 0, 1))
		if table := string(s.aad("report", "show", "v0")); !strings.Contains(table, "proven") || !strings.Contains(table, `"\x1b[2J\u009b\u202e"`) {
			t.Errorf("the report is shown as:\n%s", table)
		}
		if out := s.aad("report", "show", "v0", "--json"); !bytes.Contains(out, []byte(`"\u001b[2J\u009b\u202e"`)) {
			t.Errorf("the report's JSON is %q", out)
		}
	})
}
