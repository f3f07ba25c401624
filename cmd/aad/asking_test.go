package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/clitest"
)

func TestHelpIsClean(t *testing.T) { clitest.CheckHelp(t, rootCommand()) }

// atTerminal runs aad on a terminal at which something has been typed, and returns what
// that showed. If stdout is not nil, the standard output goes there instead.
func (s *site) atTerminal(typed string, stdout io.Writer, args ...string) (string, error) {
	master := testutil.Must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	defer master.Close()
	testutil.OK(s.t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	terminal := testutil.Must(os.OpenFile(fmt.Sprint("/dev/pts/", testutil.Must(unix.IoctlGetUint32(int(master.Fd()), unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	cmd := s.command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = terminal, terminal, terminal
	if stdout != nil {
		cmd.Stdout = stdout
	}
	cmd.SysProcAttr.Setsid, cmd.SysProcAttr.Setctty = true, true
	testutil.Must(master.WriteString(typed))
	testutil.OK(s.t, cmd.Start())
	terminal.Close()
	shown, _ := io.ReadAll(master) // which ends in an error when aad exits
	return string(shown), cmd.Wait()
}

func TestRevokingAsksOnlyAPerson(t *testing.T) {
	t.Parallel()
	s := newSite(t, t.TempDir(), "")
	s.fleet(5)
	s.aad("vehicle", "label", "v0", "plate=AB1")
	for _, c := range []struct {
		args, typed string
		stdout      io.Writer
		asks, fails bool
	}{
		{"revoke v0", "\n", nil, true, true},
		{"revoke v0", "\x04", nil, true, true},
		{"retire v0", "no\n", nil, true, true},
		{"revoke V0", "y\n", nil, false, true},
		{"revoke v1", "Y\n", nil, true, false},
		{"revoke v1", "\n", nil, false, false},
		{"retire v2", "yes\n", nil, true, false},
		{"revoke v3 --yes", "\n", nil, false, false},
		{"revoke v4", "\n", new(bytes.Buffer), false, false},
	} {
		shown, err := s.atTerminal(c.typed, c.stdout, strings.Fields("vehicle "+c.args)...)
		if strings.Contains(shown, "[y/N]") != c.asks || (err != nil) != c.fails || c.asks && c.fails && !strings.Contains(shown, "v0 is waiting (plate=AB1)") {
			t.Errorf("%s, answered %q: %v\n%s", c.args, c.typed, err, shown)
		}
	}
	var got []string
	for _, v := range lines(s.aad("vehicle", "list", "--json")) {
		got = append(got, v.Status)
	}
	if fmt.Sprint(got) != "[waiting revoked retired revoked revoked]" {
		t.Error(got)
	}
}
