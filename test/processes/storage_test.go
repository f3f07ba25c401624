package processes

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
)

// quickPeriods makes the daemon look at its keystore every five seconds.
var quickPeriods = []string{"--step=5s", "--period=5s", "--freshness=5s", "--window=3m"}

func hasKind(s client.Status, kind string) bool { return slices.Contains(s.WarningKinds, kind) }

func TestAKeystoreRemovedUnderTheDaemon(t *testing.T) {
	t.Parallel()
	aa := StartAuthority(t, quickPeriods...)
	u, witness := aa.Add("car"), aa.Add("witness")
	remove := func() { testutil.OK(t, os.Rename(u.Keystore, filepath.Join(t.TempDir(), "removed"))) }
	remove()
	u.Await("a warning and the credentials", func(s client.Status) bool {
		return hasKind(s, "keystore_restored") && len(stored(u, credentialFiles)) > 30
	})
	Refused(t, u.Command("run"), "another obud")

	remove()
	u.Daemon.Stop()
	u.Start()
	u.AwaitState(client.Ready)
	exchange(t, u, witness)
}

// A card is an ext4 file system on a loop device, reached as a disk is.
type card struct {
	disk
	image, device string
}

func newCard(t *testing.T) card {
	testutil.NeedRoot(t)
	image := filepath.Join(t.TempDir(), "card")
	Output(t, exec.Command(testutil.NeedTool(t, "mkfs.ext4"), "-q", "-e", "remount-ro", image, "8M"))
	backing := testutil.Must(os.OpenFile(image, os.O_RDWR, 0))
	defer backing.Close()
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		testutil.Missing(t, "loop devices (%v)", err)
	}
	defer control.Close()
	var device *os.File
	for err = unix.EBUSY; errors.Is(err, unix.EBUSY); { // another process may take the free one first
		device = testutil.Must(os.OpenFile(fmt.Sprint("/dev/loop", testutil.Must(unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE))), os.O_RDWR, 0))
		defer device.Close()
		err = unix.IoctlLoopConfigure(int(device.Fd()), &unix.LoopConfig{Fd: uint32(backing.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}})
	}
	testutil.OK(t, err)
	config := testutil.Must(unix.Fsopen("ext4", unix.FSOPEN_CLOEXEC))
	defer unix.Close(config)
	testutil.OK(t, unix.FsconfigSetString(config, "source", device.Name()))
	testutil.OK(t, unix.FsconfigCreate(config))
	fd := testutil.Must(unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0))
	t.Cleanup(func() { unix.Close(fd) })
	return card{disk{t, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd)}, image, filepath.Base(device.Name())}
}

// turnReadOnly has the kernel find an error in the file system.
func (c card) turnReadOnly() {
	testutil.OK(c.t, os.WriteFile("/sys/fs/ext4/"+c.device+"/trigger_fs_error", []byte("a test"), 0))
}

// fail makes every read and write give an I/O error.
func (c card) fail() {
	const shutdown, atOnce = 0x8004587d, 2
	root := testutil.Must(os.Open(c.path))
	defer root.Close()
	testutil.OK(c.t, unix.IoctlSetPointerInt(int(root.Fd()), shutdown, atOnce))
}

func TestADaemonOutlivesItsDisk(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 1, quickPeriods...)
	aa.Configure(unlimited)
	aa.Start(0)
	readOnly, failing, full := newCard(t), newCard(t), newDisk(t)
	units := map[string]*Unit{"read-only file system": readOnly.newUnit(aa, "ro"), "disk or its file system is failing": failing.newUnit(aa, "eio"), noSpace: full.newUnit(aa, "full")}
	for _, u := range units {
		u.Run("enroll", aa.Token("add", u.Name))
		u.Start()
		u.AwaitState(client.Ready)
	}
	witness := aa.Add("witness")
	aa.Enrol("revoked")
	readOnly.turnReadOnly()
	failing.fail()
	full.fill(0)
	period := witness.Status().Period
	aa.Run("vehicle", "revoke", "revoked")
	for words, u := range units {
		// By then it is past the credentials that it had in memory.
		u.Await("a warning of "+words, func(s client.Status) bool {
			return hasKind(s, "enrolment_store") && warns(s, words) && s.Blacklist.Entries == 1 && s.Period > period+3 && s.State == client.Ready
		})
		exchange(t, u, witness)
		exchange(t, witness, u)
		u.Daemon.Stop()
	}

	u := units["read-only file system"]
	for _, cmd := range []*exec.Cmd{u.Command("run"), u.Command("enroll", aa.Token("add", "other")), readOnly.newUnit(aa, "new").Command("run")} {
		Refused(t, cmd, "read-only file system; remount it for writing")
	}
}

var freeze = flag.Bool("freeze", false, "test a frozen file system, which stays frozen if the test is killed")

func TestADaemonOutlivesAStalledDisk(t *testing.T) {
	if !*freeze {
		t.Skip("only with -freeze")
	}
	c, aa := newCard(t), StartAuthority(t, quickPeriods...)
	u, witness := c.newUnit(aa, "car"), aa.Add("witness")
	u.Run("enroll", aa.Token("add", "car"))
	aa.Enrol("revoked")
	u.Start()
	u.AwaitState(client.Ready)
	const fifreeze, fithaw = 0xc0045877, 0xc0045878
	root := testutil.Must(os.Open(c.path))
	defer root.Close()
	testutil.OK(t, unix.IoctlSetInt(int(root.Fd()), fifreeze, 0))
	thaw := sync.OnceFunc(func() { testutil.OK(t, unix.IoctlSetInt(int(root.Fd()), fithaw, 0)) })
	defer thaw()

	period := witness.Status().Period
	aa.Run("vehicle", "revoke", "revoked")
	u.Await("a warning, and four periods", func(s client.Status) bool {
		if s.State != client.Ready {
			t.Fatalf("it is %s: %s", s.State, s.Problem)
		}
		return warns(s, "does not answer") && s.Blacklist.Entries == 1 && s.Period > period+4
	})
	exchange(t, u, witness)
	exchange(t, witness, u)
	thaw()
	u.Await("the warning to end", func(s client.Status) bool { return len(s.Warnings) == 0 })
}

func TestAnImageOfAConvertedCardHasNoOldFile(t *testing.T) {
	t.Parallel()
	c, aa := newCard(t), StartAuthority(t, lenient)
	u := c.newUnit(aa, "car")
	u.Run("enroll", aa.Token("add", "car"))
	plain := filesOf(t, u)
	inImage := func() (n int) {
		image := testutil.Must(os.ReadFile(c.image))
		for _, contents := range plain {
			if len(contents) > 32 && bytes.Contains(image, []byte(contents[len(contents)-32:])) {
				n++
			}
		}
		return n
	}
	before := inImage()
	u.Settings = keyFileBlock(t, u, "01ff")
	u.Run("keystore", "encrypt")
	if after := inImage(); before < 10 || after > 0 {
		t.Errorf("the image had %d files, and still has %d", before, after)
	}
}
