// Package tpmtest runs swtpm, a TPM 2.0 in software, for tests.
package tpmtest

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/v2vauth/obud/internal/testutil"
)

// A TPM keeps its state through power cuts, until the test ends.
type TPM struct {
	Socket string

	tb      testing.TB
	dir     string
	process *exec.Cmd
}

// New returns a TPM that is powered off.
func New(tb testing.TB) *TPM {
	testutil.NeedTool(tb, "swtpm")
	dir := testutil.ShortDir(tb)
	t := &TPM{Socket: filepath.Join(dir, "tpm"), tb: tb, dir: dir}
	tb.Cleanup(t.CutPower)
	return t
}

// PowerOn returns the TPM once it answers at Socket.
func (t *TPM) PowerOn() *TPM {
	t.tb.Helper()
	t.start(nil, "socket", "--server", "type=unixio,path="+t.Socket)
	testutil.Await(t.tb, "swtpm's socket", func() bool {
		conn, err := net.Dial("unix", t.Socket)
		return err == nil && conn.Close() == nil
	})
	return t
}

// PowerOnAt serves one end of a character device in place of Socket.
func (t *TPM) PowerOnAt(device *os.File) { t.start([]*os.File{device}, "chardev", "--fd", "3") }

func (t *TPM) start(files []*os.File, args ...string) {
	t.process = exec.Command("swtpm", append(args, "--tpm2", "--tpmstate", "dir="+t.dir, "--flags", "not-need-init,startup-clear")...)
	t.process.ExtraFiles, t.process.SysProcAttr = files, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	testutil.OK(t.tb, t.process.Start())
}

// CutPower stops the TPM with no orderly shutdown, and removes Socket.
func (t *TPM) CutPower() {
	if t.process != nil {
		_ = t.process.Process.Kill() // it may have ended
		_ = t.process.Wait()
		t.process = nil
		os.Remove(t.Socket)
	}
}

// Do runs commands on the TPM, and fails the test if they fail.
func (t *TPM) Do(commands func(transport.TPM) error) {
	t.tb.Helper()
	conn, err := net.Dial("unix", t.Socket)
	testutil.OK(t.tb, err)
	defer conn.Close()
	testutil.OK(t.tb, commands(transport.FromReadWriter(conn)))
}

// Clear gives the TPM a new owner seed, as the option of that name in firmware does.
func (t *TPM) Clear() {
	t.tb.Helper()
	t.Do(func(tpm transport.TPM) error {
		return testutil.Err(tpm2.Clear{AuthHandle: tpm2.AuthHandle{Handle: tpm2.TPMRHLockout, Auth: tpm2.PasswordAuth(nil)}}.Execute(tpm))
	})
}
