package packages

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

// scratch outlives single tests.
var scratch string

func TestMain(m *testing.M) {
	m.Run()
	if scratch != "" {
		os.RemoveAll(scratch)
	}
}

func run(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, out)
	}
	return string(out)
}

func slow(t *testing.T) {
	if os.Getenv("OBUD_TEST_PACKAGES") != "1" {
		t.Skip("takes minutes; set OBUD_TEST_PACKAGES=1")
	}
}

var built sync.Once

// packages returns a directory with versions 1.0.0 and 1.0.1 for this machine.
func packages(t *testing.T) string {
	built.Do(func() {
		var err error
		scratch, err = os.MkdirTemp("", "obud-packages")
		testutil.OK(t, err)
		for _, version := range []string{"1.0.0", "1.0.1"} {
			run(t, exec.Command(filepath.Join(testutil.Root(t), "scripts", "package.sh"), "--version", version, "--out", scratch, runtime.GOARCH))
		}
	})
	return scratch
}

// debian returns a clean root of this machine's release, from this machine's
// mirror. The packages are in its /packages, and the test scripts in /tests.
func debian(t *testing.T) string {
	slow(t)
	testutil.NeedRoot(t)
	debootstrap, apt := testutil.NeedTool(t, "debootstrap"), testutil.NeedTool(t, "apt-get")
	var mirror, release string
	for line := range strings.Lines(run(t, exec.Command(apt, "indextargets", "--format", "$(REPO_URI) $(CODENAME)", "Label: Debian"))) {
		if f := strings.Fields(line); len(f) == 2 && !strings.Contains(f[1], "-") {
			mirror, release = f[0], f[1]
		}
	}
	if mirror == "" {
		testutil.Missing(t, "a Debian mirror in apt's lists (run apt-get update)")
	}

	cache, err := os.UserCacheDir()
	testutil.OK(t, err)
	cache = filepath.Join(cache, "obud", "debian")
	clean := filepath.Join(cache, release)
	if _, err := os.Stat(clean); err != nil {
		testutil.OK(t, os.MkdirAll(cache, 0o755))
		staged, err := os.MkdirTemp(cache, "staged")
		testutil.OK(t, err)
		// In a namespace, so that a failure leaves nothing mounted under staged.
		defer os.RemoveAll(staged)
		run(t, exec.Command("unshare", "--mount", debootstrap, "--variant=minbase", "--include=systemd,udev,kmod", release, staged, mirror))
		testutil.OK(t, os.RemoveAll(filepath.Join(staged, "var", "cache", "apt", "archives")))
		testutil.OK(t, os.Chmod(staged, 0o755))
		testutil.OK(t, os.Rename(staged, clean))
	}
	root := filepath.Join(t.TempDir(), "root")
	run(t, exec.Command("cp", "-a", clean, root))
	run(t, exec.Command("cp", "-r", packages(t), filepath.Join(root, "packages")))
	run(t, exec.Command("cp", "-r", "testdata", filepath.Join(root, "tests")))
	return root
}

// inRoot runs a test script there, with no network but loopback. Whatever it
// starts ends with it.
func inRoot(t *testing.T, root, script string) {
	const enter = `ip link set lo up && mount -t proc proc "$0/proc" && exec chroot "$0" env -i PATH=/usr/sbin:/usr/bin bash "/tests/$1"`
	testutil.NeedTool(t, "ip")
	t.Log(run(t, exec.CommandContext(t.Context(), "unshare", "--mount", "--net", "--pid", "--kill-child", "sh", "-c", enter, root, script)))
}
