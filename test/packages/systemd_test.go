package packages

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

// The guest moves off the initial file system, on which systemd cannot sandbox.
const guestInit = `#!/bin/sh
mount -t tmpfs -o mode=755 root /mnt
for entry in /*; do [ "$entry" = /mnt ] || cp -a "$entry" /mnt; done
exec switch_root /mnt /lib/systemd/systemd --unit=test.service
`

const guestUnit = `[Unit]
Wants=network.target
SuccessAction=poweroff-force
FailureAction=poweroff-force
[Service]
ExecStart=/bin/bash /tests/systemd.sh
StandardOutput=tty
TTYPath=/dev/ttyS1
`

// TestUnitsUnderSystemd boots the Debian root in QEMU, with the kernel and the
// simulated 802.11p radios of scripts/hwsim.sh, and no network device.
func TestUnitsUnderSystemd(t *testing.T) {
	slow(t)
	t.Parallel() // the guest uses one core
	qemu := testutil.NeedTool(t, "qemu-system-x86_64")
	testutil.NeedTool(t, "cpio")
	cache, err := os.UserCacheDir()
	testutil.OK(t, err)
	kernel := filepath.Join(cmp.Or(os.Getenv("OBUD_HWSIM_CACHE"), filepath.Join(cache, "obud", "hwsim")), "kernel")
	if _, err := os.Stat(kernel); err != nil || runtime.GOARCH != "amd64" {
		testutil.Missing(t, "amd64, and the kernel that one run of scripts/hwsim.sh fetches")
	}

	root, work := debian(t), t.TempDir()
	run(t, exec.Command("cp", "-r", kernel, filepath.Join(root, "kernel")))
	testutil.OK(t, os.WriteFile(filepath.Join(root, "init"), []byte(guestInit), 0o755))
	testutil.OK(t, os.WriteFile(filepath.Join(root, "etc", "systemd", "system", "test.service"), []byte(guestUnit), 0o644))
	initrd, results, console := filepath.Join(work, "initrd"), filepath.Join(work, "results"), filepath.Join(work, "console")
	pack := exec.Command("sh", "-c", `rm -r usr/share/locale usr/share/man var/lib/apt/lists packages/*.tar.gz && find . | cpio --quiet -o -H newc >"$0"`, initrd)
	pack.Dir = root
	run(t, pack)

	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Minute)
	defer cancel()
	out, err := exec.CommandContext(ctx, qemu, "-accel", "tcg", "-m", "2048", "-nic", "none", "-nodefaults", "-display", "none", "-no-reboot",
		"-serial", "file:"+console, "-serial", "file:"+results, "-serial", "null", "-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", initrd,
		"-append", "console=ttyS0 loglevel=3 panic=-1 no_timer_check nosoftlockup mitigations=off").CombinedOutput()
	said, _ := os.ReadFile(results)
	t.Logf("%s", said)
	if err != nil || !strings.Contains(string(said), "all steps passed") {
		booted, _ := os.ReadFile(console)
		t.Errorf("QEMU: %v\n%s%s", err, out, booted[max(0, len(booted)-3000):])
	}
}
