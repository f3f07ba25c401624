package main

import (
	"os"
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
