package processes

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
)

const noSpace = "no space left on device"

// A disk is a small tmpfs. It is mounted nowhere, and reached through this
// process's descriptor, so that not even a killed test leaves it behind.
type disk struct {
	t    *testing.T
	path string
}

func newDisk(t *testing.T) disk {
	testutil.NeedRoot(t)
	config, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		testutil.Missing(t, "the right to make a tmpfs (%v)", err)
	}
	defer unix.Close(config)
	testutil.OK(t, unix.FsconfigSetString(config, "nr_blocks", "200"))
	testutil.OK(t, unix.FsconfigCreate(config))
	fd, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	testutil.OK(t, err)
	t.Cleanup(func() { unix.Close(fd) })
	return disk{t, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd)}
}

// fill leaves room for so many small files.
func (d disk) fill(room int) {
	f, err := os.OpenFile(filepath.Join(d.path, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	testutil.OK(d.t, err)
	defer f.Close()
	for err == nil {
		_, err = f.Write(make([]byte, os.Getpagesize()))
	}
	if !errors.Is(err, unix.ENOSPC) {
		d.t.Fatal(err)
	}
	info, err := f.Stat()
	testutil.OK(d.t, err)
	testutil.OK(d.t, f.Truncate(info.Size()-int64(room*os.Getpagesize())))
}

func (d disk) free() { testutil.OK(d.t, os.Remove(filepath.Join(d.path, "filler"))) }

func (d disk) newUnit(aa *Authority, name string) *Unit {
	u := aa.NewUnit(name)
	u.Keystore = filepath.Join(d.path, name)
	return u
}

func warns(s client.Status, words string) bool {
	return strings.Contains(strings.Join(s.Warnings, "\n"), words)
}

// The disk fills at each of an enrolment's writes in turn.
func TestAFullDiskInAnEnrolment(t *testing.T) {
	t.Parallel()
	d, aa := newDisk(t), StartAuthority(t, lenient)
	const enough = 9 // for all but the credentials
	witness, refusals := aa.Add("witness"), 0
	for n, token := range tokens(t, aa, 2*enough) {
		u, room, throughDaemon := d.newUnit(aa, fmt.Sprintf("v%d", n)), n/2, n%2 == 1
		d.fill(room)
		if throughDaemon {
			u.Start()
		}
		attempt := Start(t, u.Command("enroll", token))
		if attempt.Wait() != nil {
			refusals++
		}
		if !strings.Contains(attempt.Log(), noSpace) || !strings.Contains(attempt.Log(), u.Keystore) {
			t.Fatalf("with room for %d files, obud enroll says %q", room, attempt.Log())
		}
		opens(t, u)

		d.free()
		enrolWholly(t, u, token)
		if !throughDaemon {
			u.Start()
		}
		u.AwaitState(client.Ready)
		exchange(t, u, witness)
		u.Daemon.Stop()
		testutil.OK(t, os.RemoveAll(u.Keystore))
	}
	if refusals == 0 || refusals == 2*enough {
		t.Errorf("%d of %d were refused; want some, and some enrolled with a warning", refusals, 2*enough)
	}
}

func TestAFullDiskAtTheStartAndInARenewal(t *testing.T) {
	t.Parallel()
	// With this window the daemon tries the disk again every few seconds.
	d, aa := newDisk(t), StartAuthority(t, "--step=5s", "--period=5s", "--freshness=5s", "--window=30s")
	u, witness := d.newUnit(aa, "full"), aa.Add("witness")
	u.Run("enroll", aa.Token("add", u.Name))
	aa.Enrol("revoked")
	removeAll(t, slices.Concat(stored(u, credentialFiles), stored(u, "replay.note")))
	d.fill(0)

	for _, stop := range []func(){func() { u.Daemon.Stop() }, func() { u.Daemon.Kill() }} {
		u.Start()
		u.Await("credentials in memory", func(s client.Status) bool { return s.State == client.Ready && warns(s, "free some disk space") })
		exchange(t, u, witness)
		stop()
		opens(t, u)
	}

	u.Start()
	aa.Run("vehicle", "revoke", "revoked")
	u.Await("a revocation in memory", func(s client.Status) bool {
		return s.Blacklist.Entries == 1 && warns(s, "cannot store the blacklist") && warns(s, "cannot store credentials")
	})
	d.free()
	u.Await("the credentials to be stored", func(s client.Status) bool { return !warns(s, "cannot store credentials") })
	if files := stored(u, credentialFiles); len(files) < 5 {
		t.Errorf("the disk has only %q", files)
	}
}

func TestAFullDiskInReporting(t *testing.T) {
	t.Parallel()
	d, aa := newDisk(t), NewAuthority(t, 1, lenient)
	server := aa.Start(0)
	u, accused := d.newUnit(aa, "full"), aa.Add("accused")
	u.Run("enroll", aa.Token("add", u.Name))
	server.Stop()
	u.Start()
	d.fill(2)
	for _, reason := range []string{"first", "second"} {
		testutil.OK(t, report(t, u, exchange(t, accused, u).Frame, reason))
	}
	if err := report(t, u, exchange(t, accused, u).Frame, "third"); err == nil || !strings.Contains(err.Error(), noSpace) {
		t.Fatalf("on a full disk: %v", err)
	}
	u.Daemon.Kill()
	opens(t, u)

	aa.Start(0)
	u.Start()
	u.Await("the reports to be sent", noReportsWait)
	if got := reasonsAgainst(t, aa, accused); !slices.Equal(slices.Sorted(slices.Values(got)), []string{"first", "second"}) {
		t.Errorf("the authority has %q", got)
	}
}
