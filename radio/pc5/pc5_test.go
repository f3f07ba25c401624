package pc5_test

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/internal/testutil/tuntest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/pc5"
)

func waitProblem(t *testing.T, r radio.Radio, want string) {
	t.Helper()
	testutil.Await(t, "the problem is: "+want, func() bool { s := r.Status(); return !s.Up && strings.Contains(s.Problem, want) })
}

// script is a command that runs shell text, with a new file's name in $0.
func script(t *testing.T, text string, args ...string) (argv []string, read func() string) {
	path := filepath.Join(t.TempDir(), "file")
	return append([]string{"sh", "-c", text, path}, args...), func() string {
		content, _ := os.ReadFile(path) // empty until the command has run
		return string(content)
	}
}

func TestConformance(t *testing.T) {
	radiotest.Conformance(t, func(t *testing.T) (a, b radio.Radio) {
		x, y, c := newModem(t), newModem(t), usual()
		x.peer.Store(y)
		y.peer.Store(x)
		c.RotateCommand = []string{"true"}
		return x.open(c), y.open(c)
	})
}

func TestWhatTheModemIsGiven(t *testing.T) {
	onePort, elsewhere := usual(), usual()
	onePort.SourcePort = 9000
	elsewhere.Destination = netip.MustParseAddrPort("[ff02::2]:2499")
	m, wsm := newModem(t), radiotest.WSM(t, []byte("hello"))
	for to, c := range map[string]pc5.Config{"[ff02::1]:2550": usual(), "[ff02::1]:9000": onePort, "[ff02::2]:2499": elsewhere} {
		r := m.openUp(c)
		in := radiotest.Listen(t, r)
		for priority, class := range []uint8{8, 7, 6, 5, 4, 3, 2, 1} {
			if err := r.Send(wsm, uint8(priority)); err != nil {
				t.Fatal(err)
			}
			if got := <-m.sent; got.from != c.SourcePort || got.to.String() != to || got.class != class || string(got.payload) != "\x01"+string(wsm) {
				t.Errorf("priority %d to %s: got %+v", priority, to, got)
			}
		}
		next := radiotest.WSM(t, []byte("not an echo"))
		m.deliver(append([]byte{1}, next...))
		in.Expect(next)
		r.Close()
	}
}

func TestReceives(t *testing.T) {
	m := newModem(t)
	other := tuntest.New(t, m.ns, "rmnet_data0")
	in := radiotest.Listen(t, m.openUp(usual()))
	wsm, unwanted := radiotest.WSM(t, []byte("wanted")), string(radiotest.WSM(t, []byte("unwanted")))

	other.Deliver(unix.ETH_P_IPV6, m.packet("ff02::1", []byte("\x01"+unwanted)))
	for _, payload := range []string{"", unwanted, "\x03" + unwanted, fullReport, fullReport + "\x03" + unwanted, fullReport[:12]} {
		m.deliver([]byte(payload))
	}
	for prefix, rssi := range map[string]int{"": 0, shortReport: 0, fullReport: -71, shortReport + fullReport: -71, fullReport + shortReport: 0} {
		m.deliver([]byte(prefix + "\x01" + string(wsm)))
		if got := in.Next(); !bytes.Equal(got.Bytes, wsm) || got.RSSI != rssi || got.HasRSSI != (rssi != 0) {
			t.Errorf("after %X: got %+v, want %X at %d dBm", prefix, got, wsm, rssi)
		}
	}
	m.deliver([]byte("\x01" + string(wsm) + strings.Repeat("\x00", 40)))
	in.Expect(wsm)
}

func TestHearsBothGroups(t *testing.T) {
	m := newModem(t)
	in := radiotest.Listen(t, m.openUp(usual()))
	for _, group := range []string{"ff02::1", "ff02::2"} {
		wsm := radiotest.WSM(t, []byte(group))
		m.device.Deliver(unix.ETH_P_IPV6, m.packet(group, append([]byte{1}, wsm...)))
		in.Expect(wsm)
	}
}

func TestFrameThatTheKernelDropsIsAnError(t *testing.T) {
	m := newModem(t)
	r := m.openUp(usual())
	m.ns.DropOutgoing("rmnet_data1")
	testutil.WantText(t, r.Send(radiotest.WSM(t, nil), 0), "queue is full")
}

func TestLoadComesFromAFileThatKeepsChanging(t *testing.T) {
	t.Parallel()
	c := usual()
	c.LoadFile = filepath.Join(t.TempDir(), "load")
	write := func(value string) { testutil.OK(t, os.WriteFile(c.LoadFile, []byte(value), 0o600)) }
	write("99\n") // on the last trip
	r := newModem(t).openUp(c)
	if !radiotest.Warns(r, "has had no new percentage") {
		t.Errorf("status %+v", r.Status())
	}
	meter := r.(radio.LoadMeter)
	testutil.Await(t, "a load of 0.42", func() bool {
		write(" 42\r\n")
		busy, total, ok := meter.ChannelTime()
		return ok && total > 20*time.Millisecond && (busy-total*42/100).Abs() < time.Microsecond && !radiotest.Warns(r, "load_file")
	})
	unusable := []string{"-1", "101", "NaN", "busy", ""}
	testutil.Await(t, "it is stale", func() bool {
		unusable = append(unusable[1:], unusable[0])
		write(unusable[0])
		_, _, ok := meter.ChannelTime()
		return !ok && radiotest.Warns(r, "has had no new percentage")
	})
}

func TestStatusSaysWhenThereAreNoCommands(t *testing.T) {
	r := newModem(t).openUp(usual())
	r.(radio.Rotator).Rotate()
	radiotest.Send(t, r, radiotest.WSM(t, nil)) // to a modem that discards it
	if s := r.Status(); !radiotest.Warns(r, "no start_command") || !radiotest.Warns(r, "no rotate_command") || s.Confirms || s.Confirmed != 0 {
		t.Errorf("status %+v", s)
	}
}

func TestCommandsRunAtStartAndEachPeriod(t *testing.T) {
	const odd = `two words; $(echo no) *`
	c := usual()
	var started, rotated func() string
	c.StartCommand, started = script(t, `echo "$1" >>"$0"`, odd)
	c.RotateCommand, rotated = script(t, `printf x >>"$0"; [ "$(cat "$0")" != xx ] || { printf 'noise\nmodem \033busy\n' >&2; exit 3; }`, "secret")
	r := newModem(t).openUp(c)
	if started() != odd+"\n" || rotated() != "" || radiotest.Warns(r, "there is no") {
		t.Errorf("started %q, rotated %q, status %+v", started(), rotated(), r.Status())
	}
	for _, want := range []string{"x", "xx", "xxx"} {
		r.(radio.Rotator).Rotate()
		testutil.Await(t, "rotation "+want+" shows", func() bool {
			return rotated() == want && radiotest.Warns(r, `sh: exit status 3: "modem \x1bbusy"`) == (want == "xx")
		})
		if !r.Status().Up || radiotest.Warns(r, "secret") {
			t.Errorf("status %+v", r.Status())
		}
	}
}

func TestASlowRotationDelaysAFrameButDoesNotLoseIt(t *testing.T) {
	m, c, wsm := newModem(t), usual(), radiotest.WSM(t, []byte("urgent"))
	c.RotateCommand = []string{"sleep", "600"}
	r := m.openUp(c)
	r.(radio.Rotator).Rotate()
	radiotest.Send(t, r, wsm)
	if got := <-m.sent; !bytes.Equal(got.payload[1:], wsm) || !radiotest.Warns(r, "rotate_command took over") {
		t.Errorf("the modem got %X, and the status is %+v", got.payload, r.Status())
	}
}

func TestFailedStartIsTriedAgain(t *testing.T) {
	t.Parallel()
	c := usual()
	c.StartCommand, _ = script(t, `[ -e "$0" ] || { echo no GNSS fix; exit 1; }`)
	r := newModem(t).open(c)
	waitProblem(t, r, "start_command failed, and will be tried again: sh: exit status 1: no GNSS fix")
	if err := r.Send(radiotest.WSM(t, nil), 0); !errors.Is(err, radio.ErrDown) {
		t.Errorf("Send: %v", err)
	}
	if err := os.WriteFile(c.StartCommand[3], nil, 0o600); err != nil {
		t.Fatal(err)
	}
	testutil.Await(t, "the radio is up", func() bool { return r.Status().Up })
}

func TestMissingProgram(t *testing.T) {
	m, c := newModem(t), usual()
	c.StartCommand = []string{"/no/such/program"}
	waitProblem(t, m.open(c), "/no/such/program")
	m.ns.Do(func() {
		if err := c.Check(); err == nil || !strings.Contains(err.Error(), "/no/such/program") {
			t.Errorf("Check: %v", err)
		}
		if err := usual().Check(); err != nil {
			t.Errorf("Check: %v", err)
		}
	})
}

func TestCommandThatHangsTimesOut(t *testing.T) {
	c := usual()
	c.RotateCommand, c.CommandTimeout = []string{"sleep", "600"}, 10*time.Millisecond
	r := newModem(t).openUp(c)
	r.(radio.Rotator).Rotate()
	testutil.Await(t, "status says so", func() bool { return radiotest.Warns(r, "killed after command_timeout, 10ms") })
}

func TestCloseKillsACommandAndItsChildren(t *testing.T) {
	c := usual()
	var child func() string
	c.StartCommand, child = script(t, `sleep 600 & echo $! >"$0"; wait`)
	r := newModem(t).open(c)
	testutil.Await(t, "the child runs", func() bool { return strings.HasSuffix(child(), "\n") })
	waitProblem(t, r, "waiting for start_command")
	r.Close()
	testutil.Await(t, "the child is dead", func() bool {
		stat, err := os.ReadFile("/proc/" + strings.TrimSpace(child()) + "/stat")
		return err != nil || strings.Contains(string(stat), ") Z ")
	})
}

func TestCommandMayLeaveAHelperRunning(t *testing.T) {
	c := usual()
	c.StartCommand, _ = script(t, `touch "$0"; while [ -e "$0" ]; do sleep 1; done &`)
	newModem(t).openUp(c)
}

// The SDK binds a flow's port with SO_REUSEPORT when it registers the flow.
func TestLeavesItsPortsOpenToTheSDK(t *testing.T) {
	m := newModem(t)
	m.openUp(usual())
	for _, port := range []int{2550, 9000} {
		m.ns.Do(func() {
			fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
			if err != nil {
				t.Fatal(err)
			}
			defer unix.Close(fd)
			if err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1), unix.Bind(fd, &unix.SockaddrInet6{Port: port})); err != nil {
				t.Errorf("port %d: %v", port, err)
			}
		})
	}
}

func TestRecovers(t *testing.T) {
	t.Parallel()
	m, c := newModem(t), usual()
	var starts func() string
	c.StartCommand, starts = script(t, `printf x >>"$0"`)
	r, wsm := m.openUp(c), radiotest.WSM(t, []byte("again"))
	in := radiotest.Listen(t, r)
	works := func(want string) {
		t.Helper()
		testutil.Await(t, "the flows are set up again", func() bool { return starts() == want && r.Status().Up })
		radiotest.Send(t, r, wsm)
		m.deliver((<-m.sent).payload)
		in.Expect(wsm)
	}
	m.ns.SetUp("rmnet_data1", false)
	waitProblem(t, r, "is down")
	m.ns.SetUp("rmnet_data1", true)
	m.address()
	works("xx")

	m.device.Remove()
	waitProblem(t, r, "there is no interface rmnet_data1")
	if err := r.Send(wsm, 0); !errors.Is(err, radio.ErrDown) {
		t.Errorf("Send: %v", err)
	}
	m.plug()
	works("xxx")
}

func TestInterfaceWithNoAddress(t *testing.T) {
	m, wsm := newModem(t), radiotest.WSM(t, nil)
	m.ns.SetUp("rmnet_data1", false) // which takes its address away
	m.ns.SetUp("rmnet_data1", true)
	r := m.openUp(usual())
	if err := r.Send(wsm, 0); !errors.Is(err, radio.ErrDown) {
		t.Errorf("Send: %v", err)
	}
	waitProblem(t, r, "no IPv6 address")
	m.address()
	testutil.Await(t, "it sends again", func() bool { return r.Send(wsm, 0) == nil && r.Status().Up })
}

func TestRefusesOtherLinks(t *testing.T) {
	c := usual()
	c.Interface = "lo"
	waitProblem(t, newModem(t).open(c), "is not a modem's")
}
