package processes

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
)

// BSM is the PSID that Send uses.
const BSM = 0x20

// A Unit is a vehicle's configuration and keystore, and its daemon.
type Unit struct {
	Name, Dir      string
	Config, Socket string
	App            *client.Client
	Daemon         *Process // the one last started

	// Each Command writes these into the configuration.
	Keystore string
	Radio    string // a radio block: at first, the fleet's channel
	Settings string // any more

	tb testing.TB
}

// NewUnit returns a unit that is neither known to the authority nor started.
func (a *Authority) NewUnit(name string) *Unit {
	a.tb.Helper()
	dir := testutil.ShortDir(a.tb)
	u := &Unit{
		Name: name, Dir: dir, tb: a.tb,
		Config: filepath.Join(dir, name+".hcl"), Socket: filepath.Join(dir, "socket"), Keystore: filepath.Join(dir, "keystore"),
		Radio: fmt.Sprintf(`radio "udp" { group = %q }`, a.Channel),
	}
	u.App = client.New(u.Socket)
	a.tb.Cleanup(u.App.Close)
	return u
}

// Enrol returns a new unit that is enrolled, and not started.
func (a *Authority) Enrol(name string) *Unit {
	a.tb.Helper()
	u := a.NewUnit(name)
	u.Run("enroll", a.Token("add", name))
	return u
}

// Add returns a new unit that is enrolled, running and ready.
func (a *Authority) Add(name string) *Unit {
	a.tb.Helper()
	u := a.Enrol(name)
	u.Start()
	u.AwaitState(client.Ready)
	return u
}

// Command returns an obud command, with this unit's --config.
func (u *Unit) Command(args ...string) *exec.Cmd {
	u.tb.Helper()
	config := fmt.Sprintf("keystore = %q\nsocket = %q\n%s\n%s\n", u.Keystore, u.Socket, u.Radio, u.Settings)
	if old, _ := os.ReadFile(u.Config); string(old) != config {
		testutil.OK(u.tb, os.WriteFile(u.Config, []byte(config), 0o600))
	}
	return Command(u.tb, "obud", append(args[:len(args):len(args)], "--config="+u.Config)...)
}

// Run is Output of a Command.
func (u *Unit) Run(args ...string) []byte {
	u.tb.Helper()
	return Output(u.tb, u.Command(args...))
}

// Start runs the daemon, and returns once it answers. To run it in a network
// namespace, call this inside the namespace's Do.
func (u *Unit) Start() {
	u.tb.Helper()
	u.App.Close()
	u.Daemon = Start(u.tb, u.Command("run"))
	u.Daemon.Await("the daemon's first answer", func() bool {
		_, err := u.status()
		return err == nil
	})
}

func (u *Unit) status() (client.Status, error) {
	ctx, cancel := context.WithTimeout(u.tb.Context(), testutil.Patience)
	defer cancel()
	return u.App.Status(ctx)
}

// Status asks the daemon.
func (u *Unit) Status() client.Status {
	u.tb.Helper()
	status, err := u.status()
	testutil.OK(u.tb, err)
	return status
}

// Await returns the first status that done accepts.
func (u *Unit) Await(what string, done func(client.Status) bool) (status client.Status) {
	u.tb.Helper()
	if !testutil.Poll(func() bool { status = u.Status(); return done(status) }) {
		u.tb.Fatalf("%s waited %v for %s: %+v", u.Name, testutil.Patience, what, status)
	}
	return status
}

// AwaitState is Await for a state.
func (u *Unit) AwaitState(state client.State) client.Status {
	u.tb.Helper()
	return u.Await("the state "+string(state), func(s client.Status) bool { return s.State == state })
}

// Send broadcasts a payload.
func (u *Unit) Send(payload []byte) client.Sent {
	u.tb.Helper()
	sent, err := u.App.Send(u.tb.Context(), client.Outgoing{PSID: BSM, Payload: payload})
	testutil.OK(u.tb, err)
	return sent
}

// An Inbox is an application that listens until its daemon or the test ends.
type Inbox struct {
	tb     testing.TB
	stream *client.Stream
	cancel context.CancelFunc
}

// Listen returns once the daemon has registered the listener.
func (u *Unit) Listen(filter client.Filter) *Inbox {
	u.tb.Helper()
	ctx, cancel := context.WithCancel(u.tb.Context())
	u.tb.Cleanup(cancel)
	stream, err := u.App.Listen(ctx, filter)
	testutil.OK(u.tb, err)
	return &Inbox{u.tb, stream, cancel}
}

// Next waits for an event of one type, and skips the others.
func (in *Inbox) Next(kind client.EventType) client.Event {
	in.tb.Helper()
	defer time.AfterFunc(testutil.Patience, in.cancel).Stop()
	for {
		e, err := in.stream.Next()
		if err != nil {
			in.tb.Fatalf("waiting for a %s event: %v", kind, err)
		}
		if e.Type == kind {
			return e
		}
	}
}
