package main

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/uplink"
)

// A relay stands between aad and the tests' shared PostgreSQL server.
type relay struct {
	t        *testing.T
	from, to string // sockets
	frozen   atomic.Bool
	stop     context.CancelFunc
}

func (r *relay) start() {
	ctx, cancel := context.WithCancel(r.t.Context())
	l := testutil.Must(net.Listen("unix", r.from))
	r.stop = func() { cancel(); l.Close() }
	r.t.Cleanup(r.stop)
	go func() {
		for near, err := l.Accept(); err == nil; near, err = l.Accept() {
			context.AfterFunc(ctx, func() { near.Close() })
			if far, err := net.Dial("unix", r.to); err == nil {
				go func() { _, _ = io.Copy(far, near); far.Close() }()
				go func() { _, _ = io.Copy(unlessFrozen{near, &r.frozen}, far) }()
			}
		}
	}()
}

type unlessFrozen struct {
	io.Writer
	frozen *atomic.Bool
}

func (w unlessFrozen) Write(p []byte) (int, error) {
	if w.frozen.Load() {
		return len(p), nil
	}
	return w.Writer.Write(p)
}

func TestTheTimeIsServedWhileTheDatabaseIsAway(t *testing.T) {
	t.Parallel()
	const socket = ".s.PGSQL.5432"
	database, dir := testutil.Must(url.Parse(pgtest.Database(t))), testutil.ShortDir(t)
	query := database.Query()
	postgres := &relay{t: t, from: filepath.Join(dir, socket), to: filepath.Join(query.Get("host"), socket)}
	query.Set("host", dir)
	database.RawQuery = query.Encode()
	postgres.start()
	s := newSite(t, t.TempDir(), database.String())
	server := s.start("a:1")
	u := s.unit(s.fleet(1)[0], "a:1")
	testutil.Must(0, u.enrol())
	hasTime := func(when string) {
		t.Helper()
		if x, err := u.Time(u.ctx, func() time.Duration { return 0 }); err != nil || time.Since(x.Send).Abs() > patience {
			t.Fatalf("%s: %+v, %v", when, x, err)
		}
	}

	postgres.frozen.Store(true)
	hasTime("with a database that hangs")
	postgres.stop()
	postgres.frozen.Store(false)
	hasTime("with a database that has stopped")

	server.kill()
	server = s.start("a:1")
	hasTime("after a start with no database")
	if _, err := u.Identity(u.ctx); !errors.Is(err, uplink.ErrUnavailable) || server.health() != http.StatusServiceUnavailable {
		t.Errorf("identity: %v; health %d", err, server.health())
	}

	postgres.start()
	server.await("the database has answered")
	testutil.Must(u.Credentials(u.ctx, 0, 1))
	s.aad("vehicle", "revoke", "v0")
	testutil.Await(t, "the time to be refused to a revoked vehicle", func() bool {
		return errors.Is(testutil.Err(u.Time(u.ctx, func() time.Duration { return 0 })), uplink.ErrRevoked)
	})

	// A database that answers, and says no, still stops the start.
	config := filepath.Join(s.dir, "aad.hcl")
	testutil.Must(0, os.WriteFile(config, []byte(strings.Replace(string(testutil.Must(os.ReadFile(config))), database.Path, "/missing", 1)), 0o600))
	if out, err := s.command("run").CombinedOutput(); err == nil || !strings.Contains(string(out), "does not exist") {
		t.Errorf("with a wrong database: %v, %s", err, out)
	}
}
