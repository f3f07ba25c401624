// Package servicetest runs an authority and whole daemons inside a test, on real
// loopback sockets.
package servicetest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/daemon/config"
	"github.com/v2vauth/obud/internal/daemon/service"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/pseudonym"
)

// Address returns a free port on a loopback address that nothing else uses.
func Address(t *testing.T) string {
	t.Helper()
	conn, err := net.ListenPacket("udp", fmt.Sprintf("127.%d.%d.%d:0", 1+rand.N(200), rand.N(256), 1+rand.N(250)))
	testutil.OK(t, err)
	defer conn.Close()
	return conn.LocalAddr().String()
}

// A Fleet is an authority, and a radio channel for its units.
type Fleet struct {
	*authority.Service
	Address, Dir string

	t     *testing.T
	group string
}

// NewFleet starts an authority, which serves until the test ends.
func NewFleet(t *testing.T) *Fleet {
	t.Helper()
	return NewFleetWithWindow(t, time.Hour)
}

// NewFleetWithWindow is NewFleet for units that may hold credentials for longer.
func NewFleetWithWindow(t *testing.T, window time.Duration) *Fleet {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.OK(t, err)
	_, port, _ := net.SplitHostPort(Address(t))
	f := &Fleet{t: t, Dir: t.TempDir(), Address: l.Addr().String(), group: "127.255.255.255:" + port}
	params := pseudonym.DefaultParams()
	params.Profile, params.Window = pseudonym.Compact, window
	testutil.OK(t, authority.Init(t.Context(), f.Dir, authority.Setup{Params: params, Listen: f.Address}))
	f.Service, err = authority.Open(t.Context(), f.Dir, authority.Options{})
	testutil.OK(t, err)
	var serving sync.WaitGroup
	serving.Go(func() { _ = f.Server.Serve(l) }) // its units would notice
	t.Cleanup(func() { f.Close(); serving.Wait() })
	return f
}

// A Unit is a configuration and its keystore, and after Start a daemon.
type Unit struct {
	Path, Keystore, Socket string
	Radio                  string // the block that Configure writes
	App                    *client.Client
	Reload                 chan os.Signal

	t   *testing.T
	log testutil.Buffer
}

// NewUnit returns a unit that is not enrolled. more is added to its configuration.
func (f *Fleet) NewUnit(more string) *Unit {
	dir := testutil.ShortDir(f.t)
	u := &Unit{
		t: f.t, Path: filepath.Join(dir, "obud.hcl"), Keystore: filepath.Join(dir, "keys"), Socket: filepath.Join(dir, "sock"),
		Radio: fmt.Sprintf("radio \"udp\" { group = %q }", f.group), Reload: make(chan os.Signal, 1),
	}
	u.App = client.New(u.Socket)
	f.t.Cleanup(u.App.Close)
	u.Configure(more)
	return u
}

// Enrolled is NewUnit, and an enrolment.
func (f *Fleet) Enrolled(name, more string) *Unit {
	f.t.Helper()
	u := f.NewUnit(more)
	ticket, err := f.AddVehicle(f.t.Context(), name)
	testutil.OK(f.t, err)
	cfg, err := config.Load(u.Path)
	testutil.OK(f.t, err)
	_, err = service.Enroll(f.t.Context(), cfg, client.EnrollRequest{Token: ticket.Token.Encode()}, nil)
	testutil.OK(f.t, err)
	return u
}

// Configure rewrites the file, with more at its top.
func (u *Unit) Configure(more string) {
	testutil.OK(u.t, os.WriteFile(u.Path, fmt.Appendf(nil, "%s\nkeystore = \"keys\"\nsocket = \"sock\"\n%s\n", more, u.Radio), 0o600))
}

// Reconfigure is Configure and a reload, which it does not wait for.
func (u *Unit) Reconfigure(more string) {
	u.Configure(more)
	u.Reload <- syscall.SIGHUP
}

// Start runs the daemon until stop is called or the test ends, and waits for a state.
func (u *Unit) Start(state client.State) (stop func()) {
	u.t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- service.Run(ctx, u.Path, &u.log, u.Reload) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil || u.t.Failed() {
			u.t.Errorf("the daemon returned %v, after:\n%s", err, u.Log())
		}
	})
	u.t.Cleanup(stop)
	testutil.Await(u.t, "the state "+string(state), func() bool {
		if len(done) > 0 {
			u.t.Fatal("the daemon did not start")
		}
		status, _ := u.App.Status(ctx)
		return status.State == state
	})
	return stop
}

// Status asks the running daemon.
func (u *Unit) Status() client.Status {
	u.t.Helper()
	status, err := u.App.Status(u.t.Context())
	testutil.OK(u.t, err)
	return status
}

// Log returns what the daemon has logged.
func (u *Unit) Log() string { return u.log.String() }
