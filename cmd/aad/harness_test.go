package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/pgtest"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

// patience only ends a test that has already failed.
const patience = time.Minute

// A site is an authority's directory, operated through real aad processes. Its
// tokens name replicas a:1 and b:1, whose real ports are whatever they last got.
type site struct {
	t     *testing.T
	dir   string
	ports sync.Map
}

func newSite(t *testing.T, dir, database string) *site {
	s := &site{t: t, dir: dir}
	s.aad("init", "--window=1h", "--address=a:1,b:1", "--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0", "--database="+database)
	s.configure("report_rate = 100000\nvehicle_rate = 100000\naddress_rate = 100000\nmax_reporter_reports = 100000\n")
	return s
}

func onBothStores(t *testing.T, test func(t *testing.T, s *site)) {
	t.Run("sqlite", func(t *testing.T) { test(t, newSite(t, t.TempDir(), "")) })
	t.Run("postgres", func(t *testing.T) { test(t, newSite(t, t.TempDir(), pgtest.Database(t))) })
}

func (s *site) configure(lines string) {
	path := filepath.Join(s.dir, "aad.hcl")
	testutil.Must(0, os.WriteFile(path, append(testutil.Must(os.ReadFile(path)), lines...), 0o600))
}

func (s *site) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.t.Context(), "aad", args...)
	cmd.Env = append(os.Environ(), "AAD_DIR="+s.dir, "AAD_DATABASE=", "NOTIFY_SOCKET=", "GORACE=atexit_sleep_ms=0")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

func (s *site) output(cmd *exec.Cmd) []byte {
	s.t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("%v: %v\n%s", cmd.Args, err, &stderr)
	}
	return out
}

func (s *site) aad(args ...string) []byte {
	s.t.Helper()
	return s.output(s.command(args...))
}

// line has the fields of any command's JSON that the tests read.
type line struct {
	Name, Token, Status, Reason, Verdict, Action, Vehicle, Address string
	Message                                                        string `json:"@message"`
	Payload                                                        []byte
	Reporters, Frames                                              int
}

func lines(out []byte) (all []line) {
	for text := range bytes.Lines(out) {
		var l line
		testutil.Must(0, json.Unmarshal(text, &l))
		all = append(all, l)
	}
	return all
}

// fleet adds vehicles v0, v1 and so on.
func (s *site) fleet(n int) (tokens []uplink.Token) {
	sheet := "name\n"
	for i := range n {
		sheet += fmt.Sprintf("v%d\n", i)
	}
	cmd := s.command("vehicle", "import", "-", "--json")
	cmd.Stdin = strings.NewReader(sheet)
	for _, l := range lines(s.output(cmd)) {
		tokens = append(tokens, testutil.Must(uplink.ParseToken(l.Token)))
	}
	return tokens
}

// A replica is a running `aad run`.
type replica struct {
	*exec.Cmd
	t       *testing.T
	log     chan line
	metrics string
}

func (s *site) start(address string, env ...string) *replica {
	r := &replica{Cmd: s.command("run", "--json"), t: s.t, log: make(chan line, 10_000)}
	r.Env = append(r.Env, env...)
	stderr := bufio.NewScanner(testutil.Must(r.StderrPipe()))
	testutil.Must(0, r.Start())
	s.t.Cleanup(r.kill)
	go func() {
		defer close(r.log)
		for stderr.Scan() {
			l := line{Message: stderr.Text()}
			_ = json.Unmarshal(stderr.Bytes(), &l) // a fatal error is not JSON
			r.log <- l
		}
	}()
	r.metrics = r.await("serving metrics").Address
	s.ports.Store(address, r.await("serving vehicles").Address)
	return r
}

func (r *replica) await(message string) line {
	r.t.Helper()
	for timeout := time.After(patience); ; {
		select {
		case l, open := <-r.log:
			if l.Message == message {
				return l
			} else if !open {
				r.t.Fatalf("aad ended before it logged %q", message)
			}
			r.t.Log(l.Message)
		case <-timeout:
			r.t.Fatalf("aad did not log %q", message)
		}
	}
}

func (r *replica) kill() {
	_ = r.Process.Kill()
	_ = r.Wait()
}

// A unit is a vehicle with a new key.
type unit struct {
	*uplink.Client
	token uplink.Token
	ctx   context.Context
}

func (s *site) unit(token uplink.Token, addresses ...string) unit {
	_, key, _ := ed25519.GenerateKey(nil)
	client := testutil.Must(uplink.NewClient(uplink.Config{
		Addresses: addresses, Authority: token.Authority, Key: key, Patience: patience,
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			port, _ := s.ports.Load(address)
			return new(net.Dialer).DialContext(ctx, network, port.(string))
		},
	}))
	s.t.Cleanup(func() { client.Close() })
	return unit{client, token, s.t.Context()}
}

func (u unit) enrol() error {
	_, err := u.Enroll(u.ctx, u.token.Secret)
	return err
}

// sealer enrols the unit, and returns a function that makes a new frame of its.
func (u unit) sealer() func(payload string) []byte {
	testutil.Must(0, u.enrol())
	id := testutil.Must(pseudonym.ParseIdentity(testutil.Must(u.Identity(u.ctx))))
	keys := testutil.Must(pseudonym.NewKeys(testutil.Must(id.ParseCredential(testutil.Must(u.Credentials(u.ctx, 0, 5)).Items[0]))))
	return func(payload string) []byte {
		var nonce pseudonym.Nonce
		rand.Read(nonce[:])
		data, _, err := keys.Seal(nil, samplePSID, []byte(payload), id.Params().PeriodStart(keys.Period()), nonce)
		return testutil.Must(data, err)
	}
}

func (u unit) report(data []byte, reason string) error {
	return u.Report(u.ctx, uplink.Report{PSID: samplePSID, Data: data, Reason: reason})
}
