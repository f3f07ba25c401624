// Package pgtest gives tests a real PostgreSQL server of their own, started from
// the installed programs and reachable only through a private Unix socket.
package pgtest

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/v2vauth/obud/internal/testutil"
)

var (
	shared    = sync.OnceValues(start)
	databases atomic.Int64
	stop      func() // set while Main runs
)

// Main runs a package's tests and then stops the server, if one was started. Call
// it from the TestMain of any package that uses Database.
func Main(m interface{ Run() int }) int {
	stop = func() {}
	defer func() { stop() }()
	return m.Run()
}

// Database returns the URL of a new, empty database. It skips the test if
// PostgreSQL is not installed. Real sockets do not belong in a synctest bubble.
func Database(tb testing.TB) string {
	tb.Helper()
	if stop == nil {
		tb.Fatal("TestMain must call pgtest.Main")
	}
	if binDir() == "" {
		testutil.Missing(tb, "PostgreSQL's initdb and postgres")
	}
	dir, err := shared()
	if err != nil {
		tb.Fatalf("starting PostgreSQL: %v", err)
	}
	name := fmt.Sprintf("test%d", databases.Add(1))
	testutil.OK(tb, run(tb.Context(), dir, "CREATE DATABASE "+name))
	return address(dir, name)
}

func address(dir, database string) string {
	return "postgres://postgres@/" + database + "?port=5432&sslmode=disable&host=" + url.QueryEscape(dir)
}

func run(ctx context.Context, dir, statement string) error {
	conn, err := pgx.Connect(ctx, address(dir, "postgres"))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statement)
	return err
}

// binDir looks on PATH, and where Debian keeps the server's programs.
func binDir() string {
	if path, err := exec.LookPath("initdb"); err == nil {
		return filepath.Dir(path)
	}
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		return filepath.Dir(found[len(found)-1])
	}
	return ""
}

// start returns the directory of the server's socket.
func start() (string, error) {
	// Not TMPDIR: a socket's path is short, and another user must reach it.
	dir, err := os.MkdirTemp("/tmp", "pgtest-")
	if err != nil {
		return "", err
	}
	stop = func() { os.RemoveAll(dir) }
	owner, err := unprivileged(dir)
	if err != nil {
		return "", err
	}
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(binDir(), name), append(args, "-D", "data")...)
		cmd.Dir = dir
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: owner, Pdeathsig: syscall.SIGQUIT}
		return cmd
	}
	if out, err := command("initdb", "--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--locale=C").CombinedOutput(); err != nil {
		return "", fmt.Errorf("initdb: %w\n%s", err, out)
	}

	log, err := os.Create(filepath.Join(dir, "log"))
	if err != nil {
		return "", err
	}
	defer log.Close()
	server := command("postgres", "-k", dir, "-p", "5432", "-c", "listen_addresses=", "-c", "fsync=off", "-c", "shared_buffers=32MB", "-c", "max_connections=200")
	server.Stderr = log
	if err := server.Start(); err != nil {
		return "", err
	}
	exited := make(chan struct{})
	go func() { _ = server.Wait(); close(exited) }()
	stop = func() {
		_ = server.Process.Signal(syscall.SIGQUIT)
		<-exited
		os.RemoveAll(dir)
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for run(ctx, dir, "SELECT 1") != nil {
		select {
		case <-time.After(20 * time.Millisecond):
			continue
		case <-exited:
		case <-ctx.Done():
		}
		out, _ := os.ReadFile(log.Name())
		return "", fmt.Errorf("the server did not come up:\n%s", out)
	}
	return dir, nil
}

// unprivileged gives dir to the postgres user if we are root, as which PostgreSQL
// refuses to run.
func unprivileged(dir string) (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	u, err := user.Lookup("postgres")
	if err != nil {
		return nil, err
	}
	uid, _ := strconv.Atoi(u.Uid)
	gid, _ := strconv.Atoi(u.Gid)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, os.Chown(dir, uid, gid)
}
