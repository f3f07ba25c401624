package processes

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/internal/testutil/servicetest"
)

// fetch returns "STATUS BODY", or the error.
func fetch(dial func() (net.Conn, error), path string) string {
	web := http.Client{Timeout: testutil.Patience, Transport: &http.Transport{
		DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) { return dial() },
	}}
	resp, err := web.Get("http://daemon" + path)
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body) // a short one fails the caller's check
	return fmt.Sprint(resp.StatusCode, " ", string(body))
}

func dialler(network, address string) func() (net.Conn, error) {
	return func() (net.Conn, error) { return net.Dial(network, address) }
}

const healthy = "200 ok\n"

func warnsOf(kinds ...string) func(client.Status) bool {
	return func(s client.Status) bool {
		return !slices.ContainsFunc(kinds, func(kind string) bool { return !slices.Contains(s.WarningKinds, kind) })
	}
}

// wantTold requires a warning in the status, the metrics and doctor, and a health check that passes.
func wantTold(t *testing.T, u *Unit, kind, words string, doctorFails bool) {
	t.Helper()
	u.Await("the warning "+kind, warnsOf(kind))
	socket := dialler("unix", u.Socket)
	if metrics := fetch(socket, "/metrics"); !strings.Contains(metrics, fmt.Sprintf("\nobud_warning{kind=%q} 1\n", kind)) {
		t.Errorf("the metrics lack %s:\n%s", kind, metrics)
	}
	if health := fetch(socket, "/healthz"); health != healthy {
		t.Errorf("/healthz gives %s", health)
	}
	doctor := Start(t, u.Command("doctor"))
	if err := doctor.Wait(); (err != nil) != doctorFails || !strings.Contains(doctor.Stdout(), words) {
		t.Errorf("doctor ended with %v, and should say %q:\n%s", err, words, doctor.Stdout())
	}
	if status := string(u.Run("status")); !strings.Contains(status, words) {
		t.Errorf("status should say %q:\n%s", words, status)
	}
}

// openDoor configures immediate_forward, and returns an application's socket to it.
func openDoor(t *testing.T, u *Unit) net.Conn {
	address := servicetest.Address(t)
	u.Settings += fmt.Sprintf("immediate_forward {\nlisten = %q\ndeliver = []\n}\n", address)
	app := testutil.Must(net.Dial("udp", address))
	t.Cleanup(func() { app.Close() })
	return app
}

func datagram(size int) []byte {
	return fmt.Appendf(nil, "PSID=0020\nPayload=%x\n", make([]byte, size))
}

// withBrokenLog starts a command whose standard error is a pipe that is closed, or
// else full and never read.
func withBrokenLog(t *testing.T, cmd *exec.Cmd, closed bool) *Process {
	r, w, err := os.Pipe()
	testutil.OK(t, err)
	t.Cleanup(func() { r.Close() })
	defer w.Close()
	if closed {
		r.Close()
	} else {
		testutil.OK(t, w.SetWriteDeadline(time.Now().Add(time.Second)))
		testutil.WantErr(t, testutil.Err(w.Write(make([]byte, 4<<20))), os.ErrDeadlineExceeded)
	}
	cmd.Args = append([]string{"sh", "-c", `exec "$0" "$@" 2>&3`}, cmd.Args...)
	cmd.Path, cmd.ExtraFiles = "/bin/sh", []*os.File{w}
	return Start(t, cmd)
}

func TestALogThatDiesOrStallsStopsNeitherDaemon(t *testing.T) {
	t.Parallel()
	for words, closed := range map[string]bool{"broken pipe": true, "has taken nothing": false} {
		t.Run(words, func(t *testing.T) {
			t.Parallel()
			aa, metrics := NewAuthority(t, 1, lenient), Address(t)
			aad := withBrokenLog(t, aa.Command("run", "--listen="+aa.Addresses[0], "--metrics-listen="+metrics), closed)
			aad.Await("aad's health", func() bool { return fetch(dialler("tcp", metrics), "/healthz") == healthy })
			u := aa.Enrol("car")
			app := openDoor(t, u)
			u.Daemon = withBrokenLog(t, u.Command("run"), closed)
			u.Daemon.Await("obud's health", func() bool { return fetch(dialler("unix", u.Socket), "/healthz") == healthy })

			testutil.Must(app.Write([]byte("nonsense, which is logged")))
			testutil.Must(app.Write(datagram(10)))
			u.Await("the door", func(s client.Status) bool { return s.ImmediateForward.Sent == 1 })
			wantTold(t, u, "log", words, true)
			for address, line := range map[string]string{"unix " + u.Socket: "\nobud_log_lost_total ", "tcp " + metrics: "\naad_log_lost_total "} {
				network, address, _ := strings.Cut(address, " ")
				if body := fetch(dialler(network, address), "/metrics"); !strings.Contains(body, line) || strings.Contains(body, line+"0\n") == closed {
					t.Errorf("%s is missing or wrong in\n%s", line, body)
				}
			}
			u.Daemon.Stop()
			aad.Stop()
		})
	}
}

// A configuration that has become a pipe holds a reload for good, as a dead disk would.
func TestSIGTERMEndsADaemonThatHangs(t *testing.T) {
	t.Parallel()
	u := NewAuthority(t, 1).NewUnit("car")
	u.Start()
	testutil.OK(t, os.Remove(u.Config))
	testutil.OK(t, syscall.Mkfifo(u.Config, 0o600))
	u.Daemon.Signal(syscall.SIGHUP)
	defer testutil.Must(os.OpenFile(u.Config, os.O_WRONLY, 0)).Close()
	u.Daemon.Signal(syscall.SIGTERM)
	testutil.WantText(t, u.Daemon.Wait(), "exit status 1")
	u.Daemon.AwaitLog("still not stopped")
}

func TestPortsWaitForAnAddressThatComesLate(t *testing.T) {
	t.Parallel()
	const host = "10.99.0.1"
	ns := radiotest.NewNamespace(t)
	inside := func(network, address string) func() (net.Conn, error) {
		return func() (conn net.Conn, err error) {
			ns.Do(func() { conn, err = net.Dial(network, address) })
			return conn, err
		}
	}
	aa := NewAuthority(t, 1, lenient)
	u := aa.NewUnit("car")
	u.Settings = fmt.Sprintf("metrics_listen = \"%s:7449\"\nimmediate_forward {\nlisten = \"%[1]s:1516\"\nallow = [%[1]q]\n}", host)
	var aad, doctor *Process
	ns.Do(func() {
		doctor = Start(t, u.Command("doctor"))
		_ = doctor.Wait() // the unit is not enrolled, so it fails anyway
		u.Start()
		aad = Start(t, aa.Command("run", "--listen="+host+":7447", "--metrics-listen=127.0.0.1:7448"))
	})
	for _, want := range []string{"warning  ports          metrics_listen: the daemon would run, waiting", "failed   ports          immediate_forward: the daemon would run, waiting"} {
		if !strings.Contains(doctor.Stdout(), want) {
			t.Errorf("doctor should say %q:\n%s", want, doctor.Stdout())
		}
	}
	bothWarn, aadHealth := warnsOf("immediate_forward", "metrics_listen"), func() string { return fetch(inside("tcp", "127.0.0.1:7448"), "/healthz") }
	u.Await("both warnings", bothWarn)
	u.Daemon.AwaitLog("immediate_forward: waiting to listen on " + host)
	aad.Await("aad to be unhealthy", func() bool { return strings.HasPrefix(aadHealth(), "503 waiting to listen") })

	address := testutil.Must(netlink.ParseAddr(host + "/32"))
	for round := range uint64(2) {
		testutil.OK(t, ns.AddrAdd(ns.Link("lo"), address))
		u.Await("the warnings to end", func(s client.Status) bool { return len(s.Warnings) == 0 })
		aad.Await("aad to be healthy", func() bool { return aadHealth() == healthy })
		testutil.Must(inside("tcp", host+":7447")()).Close()
		app := testutil.Must(inside("udp", host+":1516")())
		testutil.Must(app.Write(datagram(10)))
		app.Close()
		u.Await("the datagram", func(s client.Status) bool { return s.ImmediateForward.Refused == round+1 })
		if metrics := fetch(inside("tcp", host+":7449"), "/metrics"); !strings.HasPrefix(metrics, "200 ") {
			t.Error(metrics)
		}
		testutil.OK(t, ns.AddrDel(ns.Link("lo"), address))
		u.Await("both warnings again", bothWarn)
	}
	u.Daemon.Stop()
	aad.Stop()
}

func TestEveryDatagramOfABurstIsCounted(t *testing.T) {
	t.Parallel()
	u := StartAuthority(t, lenient).Enrol("car")
	app := openDoor(t, u)
	u.Start()
	u.AwaitState(client.Ready)
	var total uint64
	burst := func(n int) {
		for range n {
			testutil.Must(app.Write(datagram(500)))
			total++
		}
	}
	addsUp := func(s client.Status) bool { f := s.ImmediateForward; return f.Sent+f.Refused+f.Overruns == total }
	burst(200)
	if f := u.Await("200 datagrams", addsUp).ImmediateForward; f.Sent < 150 {
		t.Errorf("the counts are %+v", f)
	}

	u.Daemon.Signal(syscall.SIGSTOP)
	burst(2000)
	u.Daemon.Signal(syscall.SIGCONT)
	u.Await("2,000 more", addsUp)
	wantTold(t, u, "immediate_forward", "some were lost", true)
}

func TestAStalledListenerIsNamed(t *testing.T) {
	t.Parallel()
	aa := StartAuthority(t, lenient)
	from, to := aa.Add("from"), aa.Add("to")
	app := Start(t, to.Command("listen"))
	app.AwaitLog("listening")
	app.Signal(syscall.SIGSTOP)
	for range 300 { // more than its socket holds
		from.Send(make([]byte, 900))
	}
	name := fmt.Sprintf("(process %d)", app.Cmd.Process.Pid)
	wantTold(t, to, "slow_listener", name, true)
	to.Daemon.AwaitLog(name)
	app.Signal(syscall.SIGCONT)
	to.Await("the warning to end", func(s client.Status) bool { return len(s.Warnings) == 0 })
}

func TestAnAPIThatNobodyCanReachSaysSoOnThePortAndInTheLog(t *testing.T) {
	t.Parallel()
	u, metrics := NewAuthority(t, 1).NewUnit("car"), Address(t)
	u.Settings = fmt.Sprintf("metrics_listen = %q", metrics)
	u.Start()
	for range 300 {
		conn := testutil.Must(net.Dial("unix", u.Socket))
		defer conn.Close()
	}
	testutil.Await(t, "the metric", func() bool {
		return strings.Contains(fetch(dialler("tcp", metrics), "/metrics"), `obud_warning{kind="api"} 1`)
	})
	u.Daemon.AwaitLog("applications are being turned away")
	testutil.OK(t, os.Remove(u.Socket))
	u.Await("word of the socket", func(s client.Status) bool { return strings.Contains(fmt.Sprint(s.Warnings), "cannot connect") })
}

func TestAStrangersRadioRaisesAWarningAndFailsNoHealthCheck(t *testing.T) {
	t.Parallel()
	aa, strangers := StartAuthority(t, lenient), StartAuthority(t, lenient)
	strangers.Channel = aa.Channel
	u, stranger := aa.Enrol("car"), strangers.Add("stranger")
	notices := testutil.Must(net.ListenPacket("unixgram", filepath.Join(u.Dir, "notify")))
	defer notices.Close()
	run := u.Command("run")
	run.Env = append(run.Env, "NOTIFY_SOCKET="+notices.LocalAddr().String(), "WATCHDOG_USEC=8000000")
	u.Daemon = Start(t, run)
	Start(t, stranger.Command("send", "--count=0", "--interval=20ms", "hello"))

	testutil.OK(t, notices.SetReadDeadline(time.Now().Add(testutil.Patience)))
	for buf, notice := make([]byte, 4096), ""; !strings.Contains(notice, "warning"); {
		n, _, err := notices.ReadFrom(buf)
		testutil.OK(t, err)
		notice = string(buf[:n])
		if !strings.HasPrefix(notice, "READY=1\n") && !strings.HasPrefix(notice, "WATCHDOG=1\nSTATUS=ready") {
			t.Fatalf("systemd was told %q", notice)
		}
	}
	wantTold(t, u, "frames_failing", "frames were dropped as", true)
	u.Daemon.AwaitLog("kind=frames_failing")
}

func TestLongCommandsCarryOnThroughRestarts(t *testing.T) {
	t.Parallel()
	aa := StartAuthority(t, "--freshness=2s")
	from, to := aa.Enrol("from"), aa.Add("to")
	send := Start(t, from.Command("send", "--count=0", "hello")) // before its daemon
	send.AwaitLog("not sending for now")
	listen, impatient := Start(t, to.Command("listen", "--reconnect")), Start(t, to.Command("listen"))
	impatient.AwaitLog("listening")
	hearsMore := func() {
		t.Helper()
		heard := strings.Count(listen.Stdout(), "hello")
		listen.Await("more messages", func() bool { return strings.Count(listen.Stdout(), "hello") > heard+2 })
	}
	from.Start()
	hearsMore()
	for round, stop := range []func(*Process){(*Process).Stop, func(p *Process) { p.Kill() }} {
		stop(from.Daemon)
		stop(to.Daemon)
		send.Await("its warning", func() bool { return strings.Count(send.Log(), "not sending for now") >= round+2 })
		from.Start()
		to.Start()
		hearsMore()
	}
	testutil.WantText(t, impatient.Wait(), "exit status 1")
	send.Stop()
	listen.Stop()
	if !strings.Contains(send.Log(), "sending again; messages skipped: ") || strings.Count(listen.Log(), "the daemon stopped") != 2 {
		t.Errorf("send said\n%slisten said\n%s", send.Log(), listen.Log())
	}
}

func TestWaitingForAClusterOutlastsARestart(t *testing.T) {
	t.Parallel()
	aa := StartAuthority(t, lenient)
	first, second := aa.Add("first"), aa.Add("second")
	form := []string{"cluster", "form", "pair", "--founders=2", "--threshold=2", "--wait=1m"}
	waiting := Start(t, first.Command(form...))
	first.Await("its seat", func(s client.Status) bool { return len(s.Clusters) == 1 })
	first.Run("cluster", "list") // by now the first call has been answered
	first.Daemon.Stop()
	first.Start()
	second.Run(form...)
	testutil.OK(t, waiting.Wait())
}
