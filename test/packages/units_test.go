package packages

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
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

func TestPackagedConfigurationKeepsTheDefaultPaths(t *testing.T) {
	cfg, err := config.Load(filepath.Join(testutil.Root(t), "configs", "obud.hcl"))
	testutil.OK(t, err)
	if want := config.Default(); cfg.Keystore != want.Keystore || cfg.Socket != want.Socket || cfg.MetricsListen != "" || cfg.ImmediateForward != nil {
		t.Errorf("%+v", cfg)
	}
}
