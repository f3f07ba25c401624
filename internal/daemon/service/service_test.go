package service_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon/service"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/servicetest"
)

// playSystemd returns a function that waits for a notification holding some text.
func playSystemd(t *testing.T) func(want string) string {
	name := fmt.Sprintf("@obud-test-%d-%s", os.Getpid(), t.Name())
	conn, err := net.ListenPacket("unixgram", name)
	testutil.OK(t, err)
	t.Setenv("NOTIFY_SOCKET", name)
	t.Setenv("WATCHDOG_USEC", "200000")
	t.Cleanup(func() { conn.Close() })
	heard := make(chan string, 4096)
	go func() { // as promptly as systemd reads
		for buf := make([]byte, 4096); ; {
			n, _, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			heard <- string(buf[:n])
		}
	}()
	return func(want string) string {
		t.Helper()
		for limit := time.After(testutil.Patience); ; {
			select {
			case message := <-heard:
				if strings.Contains(message, want) {
					return message
				}
			case <-limit:
				t.Fatalf("systemd was not told %q", want)
			}
		}
	}
}

func TestSystemdIsKeptInformed(t *testing.T) {
	u := servicetest.NewFleet(t).NewUnit("")
	expect := playSystemd(t)
	stop := u.Start(client.NotEnrolled)
	if first := expect(""); !strings.HasPrefix(first, "READY=1\nSTATUS=not enrolled: ") {
		t.Errorf("the first notification is %q", first)
	}
	expect("WATCHDOG=1")
	u.Reconfigure("nonsense = 1")
	expect("RELOADING=1\nMONOTONIC_USEC=")
	if after := expect("READY=1"); !strings.Contains(after, "the last reload failed") {
		t.Errorf("after a bad reload: %q", after)
	}
	expect("WATCHDOG=1")
	stop()
	expect("STOPPING=1")
}

func TestReload(t *testing.T) {
	fleet := servicetest.NewFleet(t)
	u := fleet.Enrolled("car", "")
	expect := playSystemd(t)
	u.Start(client.Ready)
	expect("READY=1")
	reload := func(more string) (client.Status, string) {
		u.Reconfigure(more)
		expect("READY=1")
		status := u.Status()
		return status, strings.Join(status.Warnings, "\n")
	}
	faultOf := func(source string) string {
		for _, s := range u.Status().Clock.Sources {
			if s.Name == source {
				return s.Fault
			}
		}
		return ""
	}

	moved, gnss := servicetest.Address(t), filepath.Join(t.TempDir(), "gnss")
	good := fmt.Sprintf("authority = %q\nclock {\ngnss { device = %q }\n}\n", moved, gnss)
	if status, warnings := reload(good); status.Authority.Address != moved || status.State != client.Ready || warnings != "" {
		t.Errorf("after a good reload: %+v", status)
	}
	testutil.Await(t, "the new time source", func() bool { return strings.Contains(faultOf("gnss"), "does not exist") })

	taken, err := net.ListenPacket("udp", "127.0.0.1:0")
	testutil.OK(t, err)
	defer taken.Close()
	for more, want := range map[string]string{
		`log_levl = "error"`: u.Path + ":1:",
		fmt.Sprintf("immediate_forward {\nlisten = %q\ndeliver = []\n}", taken.LocalAddr()): "address already in use",
	} {
		status, warnings := reload(more)
		if status.Authority.Address != moved || status.ImmediateForward != nil || !strings.Contains(faultOf("gnss"), "does not exist") {
			t.Errorf("%s changed the daemon: %+v", more, status)
		}
		if !strings.Contains(warnings, want) || !strings.Contains(u.Log(), want) {
			t.Errorf("%s: the log and the warning %q should both say %q", more, warnings, want)
		}
	}

	radio := u.Radio
	u.Radio = fmt.Sprintf("radio \"udp\" {\nlisten = %q\npeers = [%[1]q]\n}", servicetest.Address(t))
	status, warnings := reload(`log_format = "json"`)
	if warnings != "restart obud to apply the change to: log_format, radio" || status.Authority.Address != fleet.Address {
		t.Errorf("after changes of both kinds: %+v", status)
	}
	if fault := faultOf("gnss"); fault != "it is no longer configured" {
		t.Errorf("the removed source says %q", fault)
	}

	u.Radio = radio
	before := strings.Count(u.Log(), "configuration reloaded")
	if _, warnings := reload(`log_level = "error"`); warnings != "" || strings.Count(u.Log(), "configuration reloaded") != before {
		t.Errorf("at level error: warnings %q, and the log\n%s", warnings, u.Log())
	}
}

// A configuration that is a pipe holds the daemon at the first thing that it does.
func TestHangUpDuringStartIsHarmless(t *testing.T) {
	binary := filepath.Join(t.TempDir(), "obud")
	if out, err := exec.Command("go", "build", "-o", binary, filepath.Join(testutil.Root(t), "cmd", "obud")).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	u := servicetest.NewFleet(t).NewUnit("")
	source, err := os.ReadFile(u.Path)
	testutil.OK(t, err)
	testutil.OK(t, os.Rename(u.Path, u.Path+".plain"))
	testutil.OK(t, syscall.Mkfifo(u.Path, 0o600))
	expect := playSystemd(t)
	daemon := exec.CommandContext(t.Context(), binary, "run", "--config", u.Path)
	daemon.Stderr = t.Output()
	testutil.OK(t, daemon.Start())

	pipe, err := os.OpenFile(u.Path, os.O_WRONLY, 0)
	testutil.OK(t, err)
	testutil.OK(t, os.Rename(u.Path+".plain", u.Path))
	testutil.OK(t, daemon.Process.Signal(syscall.SIGHUP))
	_, err = pipe.Write(source)
	testutil.OK(t, err)
	testutil.OK(t, pipe.Close())
	expect("READY=1")
	expect("RELOADING=1")
	expect("READY=1")
	testutil.OK(t, daemon.Process.Signal(syscall.SIGTERM))
	testutil.OK(t, daemon.Wait())
}

func get(t *testing.T, network, address, path string) (int, string) {
	t.Helper()
	web := http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return net.Dial(network, address) },
	}}
	resp, err := web.Get("http://obud" + path)
	testutil.OK(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	testutil.OK(t, err)
	return resp.StatusCode, string(body)
}

func TestMetricsAndHealth(t *testing.T) {
	fleet, address := servicetest.NewFleet(t), servicetest.Address(t)
	u := fleet.Enrolled("secret-name", fmt.Sprintf("metrics_listen = %q", address))
	u.Start(client.Ready)
	_, err := u.App.Send(t.Context(), client.Outgoing{PSID: 0x20})
	testutil.OK(t, err)
	for network, address := range map[string]string{"unix": u.Socket, "tcp": address} {
		if code, body := get(t, network, address, "/healthz"); code != http.StatusOK || body != "ok\n" {
			t.Errorf("%s: /healthz gives %d %q", network, code, body)
		}
		_, body := get(t, network, address, "/metrics")
		if !strings.Contains(body, "\nobud_sent_total 1\n") || !strings.Contains(body, "\nprocess_resident_memory_bytes ") || strings.Contains(body, "secret-name") {
			t.Errorf("%s: /metrics gives\n%s", network, body)
		}
	}
	for _, path := range []string{"/v1/status", "/v1/send", "/v1/listen", "/v1/enroll", "/"} {
		if code, _ := get(t, "tcp", address, path); code != http.StatusNotFound {
			t.Errorf("the TCP listener answers %s with %d", path, code)
		}
	}

	second := fleet.NewUnit(fmt.Sprintf("metrics_listen = %q", address))
	if err := service.Run(t.Context(), second.Path, io.Discard, nil); err == nil || !strings.HasPrefix(err.Error(), "metrics_listen: ") {
		t.Errorf("with the port taken: %v", err)
	}

	_, err = fleet.Revoke(t.Context(), "secret-name", "test")
	testutil.OK(t, err)
	testutil.Await(t, "the revocation", func() bool { return u.Status().State == client.Revoked })
	if code, body := get(t, "tcp", address, "/healthz"); code != http.StatusServiceUnavailable || !strings.HasPrefix(body, "revoked") {
		t.Errorf("revoked, /healthz gives %d %q", code, body)
	}
}
