package sim

import (
	"context"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/keystore"
)

// runAtTheEdge runs a stopped vehicle's daemon for a while at the edge of coverage,
// where a connection breaks at any answer of more than a kilobyte.
func (r rig) runAtTheEdge(v *Vehicle, d time.Duration) (_ *daemon.Daemon, connections int64) {
	r.t.Helper()
	store, err := keystore.Open(v.Keystore)
	r.ok(err)
	defer store.Close()
	var dials atomic.Int64
	daemon, err := daemon.New(daemon.Options{Store: store, Radio: r.Air.Attach(), Clock: v.Clock, Log: r.Log,
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			dials.Add(1)
			conn, err := r.dial(ctx, network, address)
			return &briefConn{Conn: conn}, err
		}})
	r.ok(err)
	ctx, stop := context.WithTimeout(r.t.Context(), d)
	defer stop()
	r.ok(daemon.Run(ctx))
	return daemon, dials.Load()
}

type briefConn struct {
	net.Conn
	writes, answered int
}

func (c *briefConn) Write(p []byte) (int, error) {
	c.writes, c.answered = c.writes+1, 0
	return c.Conn.Write(p)
}

func (c *briefConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.answered += n
	if c.writes > 1 && c.answered > 1200 { // the first write is TLS's hello
		return 0, io.EOF
	}
	return n, err
}

func TestARenewalThatKeepsFailingBacksOffThoughTheTimeComes(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		v := r.add()
		r.ok(v.Stop())
		r.pass(r.Params.Window / 2)
		daemon, connections := r.runAtTheEdge(v, 2*time.Minute) // enough for the time, and not for credentials
		if s := daemon.Status(); time.Since(s.Authority.LastContact) > time.Minute || time.Until(s.Credentials.Until) > r.Params.Window*3/4 {
			r.t.Fatalf("it should get the time and no credentials: %+v", s)
		}
		r.t.Logf("%d connections", connections)
		if connections > 50 {
			r.t.Error("too many for two minutes")
		}
	})
}

func TestAUnitSynchronisesAsSoonAsItWakesFromSuspend(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		a, b := r.add(), r.add()
		r.pass(time.Second)
		a.Drift(8 * time.Hour) // the boot clock counts a suspend, and timers do not
		r.pass(2 * time.Second)
		r.expect("delivered", a, b)
	})
}
