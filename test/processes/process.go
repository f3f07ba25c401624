package processes

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

// Command returns a command for "obud" or "aad" that takes no setting from the
// environment of the test, and does not outlive it.
func Command(tb testing.TB, program string, args ...string) *exec.Cmd {
	tb.Helper()
	cmd := exec.Command(Program(tb, program), args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return slices.ContainsFunc([]string{"OBUD_", "AAD_", "NOTIFY_SOCKET=", "WATCHDOG_"}, func(p string) bool { return strings.HasPrefix(variable, p) })
	})
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// A Process is a command that has been started.
type Process struct {
	Cmd *exec.Cmd

	tb             testing.TB
	stdout, stderr testutil.Buffer
	ended          chan struct{}
	err            error
}

// shownLogs is how many of a failed test's last processes have their logs shown.
const shownLogs = 12

var shown sync.Map // of testing.TB to *int

// Start starts any command, and keeps its output.
func Start(tb testing.TB, cmd *exec.Cmd) *Process {
	tb.Helper()
	p := &Process{Cmd: cmd, tb: tb, ended: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.stdout, &p.stderr
	testutil.OK(tb, cmd.Start())
	go func() {
		p.err = cmd.Wait()
		close(p.ended)
	}()
	tb.Cleanup(func() {
		running := !p.Ended()
		p.Kill()
		if !tb.Failed() || p.Log() == "" {
			return
		}
		count, _ := shown.LoadOrStore(tb, new(int))
		*count.(*int)++
		if running || *count.(*int) <= shownLogs {
			tb.Logf("the log of %v:\n%s", p, p.Log())
		}
	})
	return p
}

// Output runs a command that must succeed, and returns its standard output.
func Output(tb testing.TB, cmd *exec.Cmd) []byte {
	tb.Helper()
	p := Start(tb, cmd)
	if err := p.Wait(); err != nil {
		tb.Fatalf("%v: %v\n%s", p, err, p.Log())
	}
	return []byte(p.Stdout())
}

// Refused runs a command that must fail with some words on its standard error.
func Refused(tb testing.TB, cmd *exec.Cmd, words ...string) {
	tb.Helper()
	p := Start(tb, cmd)
	if p.Wait() == nil || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(p.Log(), w) }) {
		tb.Fatalf("%v: %v, want a failure that says %q:\n%s", p, p.Cmd.ProcessState, words, p.Log())
	}
}

func (p *Process) String() string {
	return filepath.Base(p.Cmd.Path) + " " + strings.Join(p.Cmd.Args[1:], " ")
}

// Stdout returns the standard output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Log returns the standard error so far.
func (p *Process) Log() string { return p.stderr.String() }

// Await is the function Await, but gives up as soon as the process ends.
func (p *Process) Await(what string, done func() bool) {
	p.tb.Helper()
	testutil.Await(p.tb, what, func() bool {
		p.tb.Helper()
		ended := p.Ended()
		if done() {
			return true
		}
		if ended {
			p.tb.Fatalf("%v ended (%v) before %s:\n%s", p, p.Cmd.ProcessState, what, p.Log())
		}
		return false
	})
}

// AwaitLog waits for some text on the standard error.
func (p *Process) AwaitLog(text string) {
	p.tb.Helper()
	p.Await("the words "+text, func() bool { return strings.Contains(p.Log(), text) })
}

// Ended reports whether the process has ended.
func (p *Process) Ended() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

// Wait returns how the process ended.
func (p *Process) Wait() error {
	p.tb.Helper()
	select {
	case <-p.ended:
	case <-time.After(testutil.Patience):
		_ = p.Cmd.Process.Signal(syscall.SIGQUIT) // a Go program logs its goroutines
		testutil.Poll(p.Ended)
		p.tb.Fatalf("%v did not end", p)
	}
	return p.err
}

// Signal sends a signal.
func (p *Process) Signal(s syscall.Signal) {
	p.tb.Helper()
	testutil.OK(p.tb, p.Cmd.Process.Signal(s))
}

// Stop sends SIGTERM, and requires a clean end.
func (p *Process) Stop() {
	p.tb.Helper()
	p.Signal(syscall.SIGTERM)
	if err := p.Wait(); err != nil {
		p.tb.Fatalf("%v: %v\n%s", p, err, p.Log())
	}
}

// Kill is kill -9. It reports whether that is what ended the process.
func (p *Process) Kill() bool {
	_ = p.Cmd.Process.Kill() // it may have ended
	<-p.ended
	status := p.Cmd.ProcessState.Sys().(syscall.WaitStatus)
	return status.Signaled() && status.Signal() == syscall.SIGKILL
}
