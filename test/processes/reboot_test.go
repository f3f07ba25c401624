package processes

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
)

// startInNewBoot is Start on what seems a machine that booted a time ago. It needs root.
func (u *Unit) startInNewBoot(uptime time.Duration) {
	u.tb.Helper()
	testutil.NeedRoot(u.tb)
	unshare := testutil.NeedTool(u.tb, "unshare")
	var now unix.Timespec
	testutil.OK(u.tb, unix.ClockGettime(unix.CLOCK_BOOTTIME, &now))
	inBoot := []string{"--mount", "--time", fmt.Sprint("--boottime=", int64((uptime - time.Duration(now.Nano())).Seconds()))}
	var seen float64
	out, err := exec.Command(unshare, append(inBoot, "cat", "/proc/uptime")...).Output()
	if _, scanErr := fmt.Sscan(string(out), &seen); err != nil || scanErr != nil || seen > uptime.Seconds()+30 {
		testutil.Missing(u.tb, "time namespaces that a process enters at exec (Linux 6.2)")
	}

	id := filepath.Join(u.tb.TempDir(), "boot_id")
	testutil.OK(u.tb, os.WriteFile(id, []byte(rand.Text()+"\n"), 0o644))
	cmd := u.Command("run")
	cmd.Args = append(append([]string{unshare}, append(inBoot, "sh", "-c", `mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@"`, id)...), cmd.Args...)
	cmd.Path = unshare
	u.App.Close()
	u.Daemon = Start(u.tb, cmd)
	u.Daemon.Await("the daemon's first answer", func() bool {
		_, err := u.status()
		return err == nil
	})
}

func TestAUnitThatLostPowerHearsItsFirstFrame(t *testing.T) {
	t.Parallel()
	aa := StartAuthority(t, lenient)
	sender, u := aa.Add("sender"), aa.Add("ignition")
	frame := exchange(t, sender, u).Frame

	u.Daemon.Kill()
	u.startInNewBoot(0)
	u.AwaitState(client.Ready)
	broadcast(t, aa, frame)
	if s := u.Await("the replay", func(s client.Status) bool { return s.Received > 0 }); s.Delivered > 0 {
		t.Fatal("a frame from just before the boot was delivered again")
	}

	u.Daemon.Kill()
	u.startInNewBoot(20 * time.Second) // longer than the guard at this freshness
	u.AwaitState(client.Ready)
	exchange(t, sender, u)
}
