package main

import (
	"encoding/csv"
	"os"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/v2vauth/obud/internal/testutil/pgtest"
)

type withPostgres struct{ m *testing.M }

func (w withPostgres) Run() int { return pgtest.Main(w.m) }

// TestMain puts the test binary on PATH as aad.
func TestMain(m *testing.M) { testscript.Main(withPostgres{m}, map[string]func(){"aad": main}) }

func TestCommands(t *testing.T) {
	testscript.Run(t, testscript.Params{Dir: "testdata", Setup: func(env *testscript.Env) error {
		env.Setenv("AAD_DIR", env.WorkDir+string(os.PathSeparator)+"aa")
		return nil
	}})
}

func FuzzSheetCell(f *testing.F) {
	for _, cell := range []string{"=1+1", " +1", "-2", "@x", "\t=1", "\r=1", "a;=1", `a;"=1`, ";;=1;=2", "bus-12"} {
		f.Add(cell)
	}
	f.Fuzz(func(t *testing.T, cell string) {
		var line strings.Builder
		if err := csv.NewWriter(&line).WriteAll([][]string{{sheetCell(cell)}}); err != nil {
			t.Fatal(err)
		}
		for _, part := range strings.Split(line.String(), ";") {
			if part = strings.TrimLeft(part, "\" \t\r"); part != "" && strings.ContainsRune("=+-@", rune(part[0])) {
				t.Fatalf("%q is written as %q", cell, line.String())
			}
		}
	})
}
