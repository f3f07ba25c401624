package processes

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/keystore"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores. -parallel overrides this.
	if err := flag.Set("test.parallel", fmt.Sprint(max(4, runtime.GOMAXPROCS(0)))); err != nil {
		panic(err)
	}
	os.Exit(Main(m))
}

// exchange requires that a message from one unit is the next that another delivers.
func exchange(t *testing.T, from, to *Unit) client.Event {
	t.Helper()
	inbox := to.Listen(client.Filter{Frames: true})
	defer inbox.cancel()
	sent := from.Send([]byte("from " + from.Name))
	e := inbox.Next(client.MessageEvent)
	if e.ID != sent.ID || !e.Verified || string(e.Payload) != "from "+from.Name {
		t.Fatalf("%s delivered %+v, want message %s from %s", to.Name, e, sent.ID, from.Name)
	}
	return e
}

func TestFleetsDoNotHearEachOther(t *testing.T) {
	t.Parallel()
	ours, theirs := StartAuthority(t, lenient), StartAuthority(t, lenient)
	a, b, stranger := ours.Add("a"), ours.Add("b"), theirs.Add("stranger")
	stranger.Send([]byte("elsewhere"))
	exchange(t, a, b)
	if got := b.Status().Received; got != 1 {
		t.Errorf("b received %d frames, want 1", got)
	}
	b.Daemon.Stop()
}

// lenient keeps a frame fresh however loaded the machine is.
const lenient = "--freshness=10s"

// unlimited lifts the limits on rates that a test's one address and few vehicles reach.
const unlimited = "address_rate = 100000\nvehicle_rate = 100000\nreport_rate = 100000"

// tokens adds many vehicles, named v0, v1 and so on.
func tokens(t *testing.T, aa *Authority, n int) (all []string) {
	sheet := "name\n"
	for i := range n {
		sheet += fmt.Sprintf("v%d\n", i)
	}
	cmd := aa.Command("vehicle", "import", "-", "--json")
	cmd.Stdin = strings.NewReader(sheet)
	for _, line := range Lines[struct{ Token string }](t, Output(t, cmd)) {
		all = append(all, line.Token)
	}
	return all
}

// reasonsAgainst returns the reason of each report that the authority has traced to a unit.
func reasonsAgainst(t *testing.T, aa *Authority, u *Unit) (reasons []string) {
	for _, line := range Lines[struct{ Reason string }](t, aa.Run("report", "show", u.Name, "--json")) {
		reasons = append(reasons, line.Reason)
	}
	return reasons
}

func report(t *testing.T, u *Unit, frame []byte, reason string) error {
	return u.App.Report(t.Context(), client.Report{Frame: frame, Reason: reason})
}

func noReportsWait(s client.Status) bool { return s.Reports.Queued == 0 }

// stored lists the paths in a unit's keystore that match a pattern.
func stored(u *Unit, pattern string) []string {
	paths, _ := filepath.Glob(filepath.Join(u.Keystore, pattern)) // the patterns are well formed
	return paths
}

// credentialFiles matches no temporary file.
const credentialFiles, reportFiles = "keys-*/periods/[0-9]*", "fleet-*/reports/[0-9]*"

// unsound lists the files that fail their checksum, as docs/keystore.md defines it.
func unsound(u *Unit) (paths []string) {
	for _, path := range slices.Concat(stored(u, "[^.]*"), stored(u, "*/[^.]*"), stored(u, "*/*/[^.]*")) {
		data, err := os.ReadFile(path)
		if name := filepath.Base(path); err == nil && name != "lock" { // not a directory, nor just removed
			end := max(len(data)-16, 0)
			if sum := blake2b.Sum256(slices.Concat([]byte(name), []byte{0}, data[:end])); !bytes.Equal(sum[:16], data[end:]) {
				paths = append(paths, path)
			}
		}
	}
	return paths
}

// opens requires that a stopped unit's keystore opens with nothing damaged or left
// half written, and reports whether it holds an enrolment.
func opens(t *testing.T, u *Unit) (enrolled bool) {
	t.Helper()
	if paths := unsound(u); len(paths) > 0 {
		t.Fatalf("damaged: %q", paths)
	}
	copied := &Unit{Keystore: filepath.Join(u.Dir, "copy")} // opening repairs a keystore, so open a copy
	testutil.OK(t, os.CopyFS(copied.Keystore, os.DirFS(u.Keystore)))
	defer os.RemoveAll(copied.Keystore)
	store, err := keystore.Open(copied.Keystore)
	testutil.OK(t, err)
	defer store.Close()
	if paths := temporary(copied); len(paths) > 0 {
		t.Fatalf("not swept up: %q", paths)
	}
	unit, err := store.Unit()
	if errors.Is(err, keystore.ErrNotEnrolled) {
		return false
	}
	testutil.OK(t, err)
	testutil.OK(t, unit.Damage)
	return true
}

func temporary(u *Unit) []string {
	return slices.Concat(stored(u, ".tmp-*"), stored(u, "*/.tmp-*"), stored(u, "*/*/.tmp-*"))
}

func removeAll(t *testing.T, paths []string) {
	for _, path := range paths {
		testutil.OK(t, os.Remove(path))
	}
}

// enrolWholly runs `obud enroll`, and requires a whole window of credentials.
func enrolWholly(t *testing.T, u *Unit, args ...string) {
	t.Helper()
	e := Lines[client.Enrolment](t, u.Run(append([]string{"enroll", "--json"}, args...)...))[0]
	if e.Warning != "" || time.Until(e.Until) < 50*time.Minute {
		t.Fatalf("the enrolment is %+v", e)
	}
}
