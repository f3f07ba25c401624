package packages

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/daemon/config"
	"github.com/v2vauth/obud/internal/testutil"
)

func TestUnitsAreSandboxed(t *testing.T) {
	analyze := testutil.NeedTool(t, "systemd-analyze")
	for _, name := range []string{"obud.service", "aad.service"} {
		out := run(t, exec.Command(analyze, "security", "--offline=true", filepath.Join(testutil.Root(t), "systemd", name)))
		match := regexp.MustCompile(`Overall exposure level for \S+ ([0-9.]+)`).FindStringSubmatch(out)
		if match == nil {
			t.Fatalf("no score in:\n%s", out)
		}
		if score, err := strconv.ParseFloat(match[1], 64); err != nil || score > 2.5 {
			t.Errorf("%s scores %s, and the limit is 2.5:\n%s", name, match[1], out)
		}
		if ignored := regexp.MustCompile(`(?m)^.*\.service:\d+: .*`).FindString(out); ignored != "" {
			t.Error(ignored)
		}
	}
}

// Old versions of systemd skip each setting, value and system call group that they do
// not know, and apply the rest.
func TestUnitsAreAdaptedToOldSystemd(t *testing.T) {
	bin, units := t.TempDir(), t.TempDir()
	for _, c := range []struct {
		version string
		old     bool
	}{{"229", true}, {"239", false}, {"238", true}, {"252 (252.39-1~deb12u1)", false}} {
		testutil.OK(t, os.WriteFile(filepath.Join(bin, "systemctl"), []byte("#!/bin/sh\necho 'systemd "+c.version+"'; echo +SECCOMP\n"), 0o755))
		for _, name := range []string{"obud", "aad"} {
			adapt := exec.Command(filepath.Join(testutil.Root(t), "scripts", "packaging", "adapt-unit"), name, units)
			adapt.Env = append(os.Environ(), "PATH="+bin+":"+os.Getenv("PATH"))
			run(t, adapt)
			dropIn, _ := os.ReadFile(filepath.Join(units, name+".service.d", "10-old-systemd.conf"))
			for lines, otherwise := range map[string]string{
				"SystemCallFilter=\nSystemCallFilter=~": "every call is forbidden",
				"ReadWritePaths=-/var/lib/" + name:      "232 to 234 leave its directory read-only",
				"StartLimitInterval=0":                  "229 stops restarting it",
			} {
				if has := strings.Contains(string(dropIn), "\n"+lines); has != c.old {
					t.Errorf("systemd %s, %s: has %q is %v; without it %s", c.version, name, lines, has, otherwise)
				}
			}
		}
	}
}

func TestPackagedConfigurationKeepsTheDefaultPaths(t *testing.T) {
	cfg, err := config.Load(filepath.Join(testutil.Root(t), "configs", "obud.hcl"))
	testutil.OK(t, err)
	if want := config.Default(); cfg.Keystore != want.Keystore || cfg.Socket != want.Socket || cfg.MetricsListen != "" || cfg.ImmediateForward != nil {
		t.Errorf("%+v", cfg)
	}
}
