package layout_test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestOnlyAadLinksTheConsole(t *testing.T) {
	for program, want := range map[string]bool{"./cmd/aad": true, "./cmd/obud": false} {
		cmd := exec.Command(testutil.NeedTool(t, "go"), "list", "-buildvcs=false", "-deps", program)
		cmd.Dir = testutil.Root(t)
		if got := strings.Contains(string(testutil.Must(cmd.Output())), "/internal/authority/console\n"); got != want {
			t.Errorf("%s links the console: %v", program, got)
		}
	}
}
