package packages

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestDebs(t *testing.T) { inRoot(t, debian(t), "deb.sh") }

func TestTarball(t *testing.T) { inRoot(t, debian(t), "tarball.sh") }

func TestPrefixOnAReadOnlyRoot(t *testing.T) {
	root := debian(t)
	run(t, exec.Command("cp", testutil.NeedTool(t, "busybox"), root))
	inRoot(t, root, "prefix.sh")
}

// The ARM1176 is the processor of the Pi Zero and Pi 1, where dpkg takes armhf packages.
func TestArmhfPackagesRunOnARMv6(t *testing.T) {
	slow(t)
	t.Parallel()
	qemu, dpkg, dir := testutil.NeedTool(t, "qemu-arm-static"), testutil.NeedTool(t, "dpkg-deb"), t.TempDir()
	run(t, exec.Command(filepath.Join(testutil.Root(t), "scripts", "package.sh"), "--version", "1.0.0", "--out", dir, "armv6"))
	for name, args := range map[string][]string{"obud": {"demo"}, "aad": {"init", "--dir", filepath.Join(dir, "fleet")}} {
		run(t, exec.Command(dpkg, "-x", filepath.Join(dir, name+"_1.0.0_armhf.deb"), dir))
		run(t, exec.Command(qemu, append([]string{"-cpu", "arm1176", filepath.Join(dir, "usr", "bin", name)}, args...)...))
	}
}

// The clone has what is committed, so this also finds a file that is not.
func TestGoInstallFromAClone(t *testing.T) {
	slow(t)
	t.Parallel()
	clone, bin := t.TempDir(), t.TempDir()
	run(t, exec.Command(testutil.NeedTool(t, "git"), "clone", "--quiet", "file://"+testutil.Root(t), clone))
	install := exec.Command("go", "install", "-buildvcs=true", "./cmd/...")
	install.Dir, install.Env = clone, append(os.Environ(), "GOBIN="+bin)
	run(t, install)

	commit := run(t, exec.Command("git", "-C", clone, "rev-parse", "HEAD"))[:12]
	tag := strings.TrimSpace(run(t, exec.Command("git", "-C", clone, "describe", "--tags", "--always")))
	if version := run(t, exec.Command(filepath.Join(bin, "aad"), "version")); !strings.Contains(version, commit) && !strings.Contains(version, tag) {
		t.Errorf("%q names neither %s nor %s", version, commit, tag)
	}
	lines := strings.Split(strings.TrimSpace(run(t, exec.Command(filepath.Join(bin, "obud"), "demo", "--json"))), "\n")
	var last struct{ Delivered int }
	if err := json.Unmarshal([]byte(lines[len(lines)-1]), &last); err != nil || last.Delivered == 0 {
		t.Errorf("the demo ended with %s (%v)", lines[len(lines)-1], err)
	}
}
