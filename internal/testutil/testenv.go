// Package testutil gates tests on what the machine has. Without it a test skips
// and says why; with OBUD_TEST_STRICT=1 it fails instead.
package testutil

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Strict reports whether the machine is meant to have all that the tests need, as
// under .ci/run. CI=true would not do: every hosted CI service sets that.
func Strict() bool { return os.Getenv("OBUD_TEST_STRICT") == "1" }

// Missing skips the test for want of something, or fails it if Strict.
func Missing(tb testing.TB, format string, args ...any) {
	tb.Helper()
	what := fmt.Sprintf(format, args...)
	if Strict() {
		tb.Fatalf("needs %s, and OBUD_TEST_STRICT=1 forbids skipping", what)
	}
	tb.Skipf("needs %s", what)
}

// NeedRoot requires the superuser.
func NeedRoot(tb testing.TB) {
	tb.Helper()
	if os.Geteuid() != 0 {
		Missing(tb, "root")
	}
}

// NeedTool requires a program on PATH and returns its path.
func NeedTool(tb testing.TB, name string) string {
	tb.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(tb, "%s on PATH", name)
	}
	return path
}

// SharedData requires a file or directory of the real-world data that is kept
// beside the repository, in ../shared/data, and returns its path.
func SharedData(tb testing.TB, elem ...string) string {
	tb.Helper()
	rel := filepath.Join(append([]string{"..", "shared", "data"}, elem...)...)
	path := filepath.Join(Root(tb), rel)
	if _, err := os.Stat(path); err != nil {
		Missing(tb, "%s", rel)
	}
	return path
}

// startDir is read before any test can change directory.
var startDir, startDirErr = os.Getwd()

// Root returns the top directory of the repository.
func Root(tb testing.TB) string {
	tb.Helper()
	if startDirErr != nil {
		tb.Fatal(startDirErr)
	}
	for dir := startDir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	tb.Fatalf("no go.mod above %s", startDir)
	return ""
}
