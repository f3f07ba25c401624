// Package processes runs aad and obud as separate processes, for tests. Each authority
// has ports and a radio channel of its own, on loopback. Every method fails the
// test when something goes wrong, and every process ends with the test.
package processes

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
)

var programs struct {
	dir   string // set while Main runs
	built sync.Once
	err   error
}

// Main runs a package's tests, and then removes the programs that they built and
// stops their PostgreSQL. Call it from TestMain.
func Main(m *testing.M) int {
	dir, err := os.MkdirTemp("", "obud-e2e-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer os.RemoveAll(dir)
	programs.dir = dir
	return pgtest.Main(m)
}

// Program returns the path of "obud" or "aad", built from this tree once a run.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	if programs.dir == "" {
		tb.Fatal("TestMain must call processes.Main")
	}
	tool, root := testutil.NeedTool(tb, "go"), testutil.Root(tb)
	programs.built.Do(func() { programs.err = build(tool, root) })
	if programs.err != nil {
		tb.Fatal(programs.err)
	}
	return filepath.Join(programs.dir, name)
}

func build(tool, root string) error {
	// Walk the sources, so that a change to any of them invalidates go test's cached result.
	err := filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && path != root && strings.HasPrefix(d.Name(), ".") {
			return fs.SkipDir
		}
		return err
	})
	if err != nil {
		return err
	}
	cmd := exec.Command(tool, "build", "-buildvcs=false", "-ldflags=-w", "-o", programs.dir, "./cmd/obud", "./cmd/aad")
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, out)
	}
	return nil
}

// Lines decodes what a command printed under --json.
func Lines[T any](tb testing.TB, out []byte) (all []T) {
	tb.Helper()
	for line := range bytes.Lines(out) {
		var value T
		if err := json.Unmarshal(line, &value); err != nil {
			tb.Fatalf("%v: %s", err, line)
		}
		all = append(all, value)
	}
	return all
}
