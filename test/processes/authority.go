package processes

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
)

// An Authority is a directory that `aad init` made, and its fleet's radio channel.
type Authority struct {
	Dir       string
	Addresses []string // one for each replica
	Channel   string   // the group of the udp radio

	tb testing.TB
}

// NewAuthority runs `aad init` for some replicas, and starts none. The window is
// an hour unless the arguments, which are more flags, say otherwise.
func NewAuthority(tb testing.TB, replicas int, args ...string) *Authority {
	tb.Helper()
	a := &Authority{Dir: filepath.Join(testutil.ShortDir(tb), "aa"), Channel: Channel(tb), tb: tb}
	for range replicas {
		a.Addresses = append(a.Addresses, Address(tb))
	}
	a.Run(slices.Concat([]string{"init", "--window=1h", "--address=" + strings.Join(a.Addresses, ",")}, args)...)
	return a
}

// StartAuthority is NewAuthority with one replica, which is serving.
func StartAuthority(tb testing.TB, args ...string) *Authority {
	tb.Helper()
	a := NewAuthority(tb, 1, args...)
	a.Start(0)
	return a
}

// Configure adds settings to aad.hcl, for replicas that start later.
func (a *Authority) Configure(settings string) {
	a.tb.Helper()
	path := filepath.Join(a.Dir, "aad.hcl")
	old, err := os.ReadFile(path)
	testutil.OK(a.tb, err)
	testutil.OK(a.tb, os.WriteFile(path, fmt.Appendln(old, settings), 0o600))
}

// Command returns an aad command for this authority.
func (a *Authority) Command(args ...string) *exec.Cmd {
	a.tb.Helper()
	cmd := Command(a.tb, "aad", args...)
	cmd.Env = append(cmd.Env, "AAD_DIR="+a.Dir)
	return cmd
}

// Run is Output of a Command.
func (a *Authority) Run(args ...string) []byte {
	a.tb.Helper()
	return Output(a.tb, a.Command(args...))
}

// Start returns once a replica, counted from 0, is serving.
func (a *Authority) Start(replica int) *Process {
	a.tb.Helper()
	p := Start(a.tb, a.Command("run", "--listen="+a.Addresses[replica]))
	p.AwaitLog("serving vehicles")
	return p
}

// Token runs `aad vehicle add` or `aad vehicle rejoin`.
func (a *Authority) Token(verb, name string) string {
	a.tb.Helper()
	return Lines[struct{ Token string }](a.tb, a.Run("vehicle", verb, name, "--json"))[0].Token
}

// Address returns a TCP address on loopback that stays the test's own, even
// between one server and the next: a socket that never listens holds the port.
func Address(tb testing.TB) string {
	tb.Helper()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	testutil.OK(tb, err)
	tb.Cleanup(func() { unix.Close(fd) })
	testutil.OK(tb, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	testutil.OK(tb, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
	bound, err := unix.Getsockname(fd)
	testutil.OK(tb, err)
	return fmt.Sprintf("127.0.0.1:%d", bound.(*unix.SockaddrInet4).Port)
}

// Channel returns a group for the udp radio that no other test gets while this
// one runs.
func Channel(tb testing.TB) string {
	tb.Helper()
	holder, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testutil.OK(tb, err)
	tb.Cleanup(func() { holder.Close() })
	return fmt.Sprintf("127.255.255.255:%d", holder.LocalAddr().(*net.UDPAddr).Port)
}
