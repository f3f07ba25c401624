package api

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/daemon/metrics"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/radio/loopback"
)

// socketPath is short enough for the kernel, whatever the test's name.
func socketPath(t *testing.T) string {
	dir := testutil.Must(os.MkdirTemp("", "api"))
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "run", "s")
}

// serve runs the API of a daemon that is not enrolled, on a real socket.
func serve(t *testing.T) (socket string) {
	socket = socketPath(t)
	store, log := testutil.Must(keystore.Open(t.TempDir())), hclog.NewNullLogger()
	d := testutil.Must(daemon.New(daemon.Options{Store: store, Radio: loopback.New(loopback.Config{}).Attach(), Clock: clock.New(clock.Config{}), Log: log}))
	l, done := testutil.Must(Listen(socket, "")), make(chan error)
	go func() { done <- Serve(t.Context(), l, d, metrics.Monitor{Status: d.Status}, log) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
		store.Close()
	})
	return socket
}

func TestBadRequestsNameTheirFault(t *testing.T) {
	socket := serve(t)
	web := http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", socket) }}}
	for _, c := range []struct {
		request, body string
		status        int
		words         string
	}{
		{"GET /", "", 404, "no route /"},
		{"GET /v1/send", "", 405, "takes POST"},
		{"POST /v1/send", "", 400, "one JSON object"},
		{"POST /v1/send", "psid=32", 400, "one JSON object"},
		{"POST /v1/send", `{"psid":32,"text":"a"} {}`, 400, "more follows"},
		{"POST /v1/send", `{"text":"a"}`, 400, `needs a "psid"`},
		{"POST /v1/send", `{"psid":"0082","text":"a"}`, 400, "0p"},
		{"POST /v1/send", `{"psid":32}`, 400, "exactly one"},
		{"POST /v1/send", `{"psid":32,"text":"a","hex":"00"}`, 400, "exactly one"},
		{"POST /v1/send", `{"psid":32,"payload":"hello!"}`, 400, "base64"},
		{"POST /v1/send", `{"psid":32,"hex":"0"}`, 400, "pairs"},
		{"POST /v1/send", `{"psid":32,"text":"a","priority":300}`, 400, `field "priority"`},
		{"POST /v1/send", `{"psid":32,"text":"a","clustre":"x"}`, 400, `unknown field "clustre"`},
		{"POST /v1/send", `{"text":"` + strings.Repeat("a", maxBody) + `"}`, 413, "65536"},
		{"POST /v1/send", "\uFEFF" + `{"psid":32,"text":"a"}` + "\r\n", 503, "obud enroll"},
		{"POST /v1/enroll", `{"token":"nonsense"}`, 400, "token"},
		{"GET /v1/listen?psid=32,x", "", 400, `"x"`},
		{"GET /v1/listen?frames=yes", "", 400, "true or false"},
		{"GET /v1/listen?pisd=32", "", 400, `no parameter "pisd"`},
	} {
		method, target, _ := strings.Cut(c.request, " ")
		resp, err := web.Do(testutil.Must(http.NewRequest(method, "http://obud"+target, strings.NewReader(c.body))))
		if err != nil {
			t.Fatal(err)
		}
		var refusal client.Error
		if err := json.NewDecoder(resp.Body).Decode(&refusal); err != nil || resp.StatusCode != c.status || !strings.Contains(refusal.Message, c.words) {
			t.Errorf("%s %.60q: got %d %+v (%v), want %d saying %q", c.request, c.body, resp.StatusCode, refusal, err, c.status, c.words)
		}
		resp.Body.Close()
	}
}

func TestAPayloadCanBeWrittenThreeWays(t *testing.T) {
	for _, body := range []string{`{"psid":130,"payload":"aGk="}`, `{"psid":"0x82","text":"hi"}`, `{"PSID":"0p8002","hex":"6869"}`} {
		if m, err := testutil.Must(parseJSON[sendRequest]([]byte(body))).outgoing(); err != nil || m.PSID != 0x82 || string(m.Payload) != "hi" {
			t.Errorf("%s: got %+v, %v", body, m, err)
		}
	}
}

func TestListenersAndConnectionsAreLimited(t *testing.T) {
	socket := serve(t)
	ask := func(target string) (*http.Response, string) {
		conn := testutil.Must(net.Dial("unix", socket))
		t.Cleanup(func() { conn.Close() })
		_, _ = io.WriteString(conn, "GET "+target+" HTTP/1.1\r\nHost: obud\r\n\r\n") // a refusal may come first
		resp := testutil.Must(http.ReadResponse(bufio.NewReader(conn), nil))
		if resp.StatusCode == http.StatusOK {
			return resp, ""
		}
		return resp, string(testutil.Must(io.ReadAll(resp.Body)))
	}
	for n := 1; n <= maxConnections+1; n++ {
		target, want := "/v1/status", ""
		switch {
		case n <= 64:
			target = "/v1/listen"
		case n == 65:
			target, want = "/v1/listen", "64 listeners"
		case n > maxConnections:
			want = "256 connections"
		}
		//nolint:bodyclose // the connection is closed
		if resp, refusal := ask(target); !strings.Contains(refusal, want) || (want == "") != (resp.StatusCode == http.StatusOK) {
			t.Fatalf("connection %d: got %d %s, want %q", n, resp.StatusCode, refusal, want)
		}
	}
}

func TestListenReplacesOnlyAnAbandonedSocket(t *testing.T) {
	path := socketPath(t)
	first := testutil.Must(Listen(path, ""))
	if mode := testutil.Must(os.Stat(path)).Mode().Perm(); mode != 0o660 {
		t.Errorf("the socket's mode is %o", mode)
	}
	if _, err := Listen(path, ""); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("a served socket: %v", err)
	}
	first.(*net.UnixListener).SetUnlinkOnClose(false)
	first.Close()
	if _, err := client.New(path).Status(t.Context()); err == nil || !strings.Contains(err.Error(), "check that obud is running") {
		t.Errorf("a client of an abandoned socket: %v", err)
	}
	testutil.Must(Listen(path, "")).Close()

	if err := os.WriteFile(path, []byte("notes"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Listen(path, ""); err == nil || string(testutil.Must(os.ReadFile(path))) != "notes" {
		t.Errorf("a user's file: %v", err)
	}
}

func FuzzRequests(f *testing.F) {
	f.Add(`{"psid":"0p8002","hex":"6869","priority":3}`)
	f.Add("psid=32,0x82&unverified=1")
	f.Fuzz(func(t *testing.T, input string) {
		r, err := parseJSON[sendRequest]([]byte(input))
		if err == nil {
			var m client.Outgoing
			if m, err = r.outgoing(); err == nil && r.Payload == nil && len(m.Payload) > 3*len(input) {
				t.Errorf("%d bytes of payload from %d", len(m.Payload), len(input))
			}
		}
		_, filterErr := parseFilter(input)
		for _, err := range []error{err, filterErr} {
			if err != nil && strings.ContainsAny(err.Error(), "\x1b\n") {
				t.Errorf("the error acts on a terminal: %q", err)
			}
		}
	})
}
