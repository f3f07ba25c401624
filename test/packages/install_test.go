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

// The clone has what is committed, so this also finds a file that is not.
func TestGoInstallFromAClone(t *testing.T) {
	slow(t)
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
