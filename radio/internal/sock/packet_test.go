package sock

import (
	"bytes"
	"errors"
	"net"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
)

var header = []byte("\xFF\xFF\xFF\xFF\xFF\xFF\x02\x00\x00\x00\x00\x01\x88\xDC")

func openPacket(t *testing.T, ns *radiotest.Namespace, c PacketConfig) (p *Packet) {
	t.Helper()
	c.Protocol = unix.ETH_P_ALL
	c.Filter = []bpf.Instruction{
		bpf.LoadAbsolute{Off: 12, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0x88DC, SkipFalse: 1},
		bpf.RetConstant{Val: 1 << 16},
		bpf.RetConstant{Val: 0},
	}
	var err error
	ns.Do(func() { p, err = OpenPacket(c) })
	testutil.OK(t, err)
	t.Cleanup(func() { p.Close() })
	return p
}

func expect(t *testing.T, p *Packet, body string) {
	t.Helper()
	defer time.AfterFunc(30*time.Second, func() { p.Close() }).Stop()
	buf := make([]byte, 100)
	if n, err := p.Read(buf); err != nil || string(bytes.TrimPrefix(buf[:n], header)) != body {
		t.Fatalf("read %q, %v; want %q", buf[:n], err, body)
	}
}

func TestOutgoingCopiesAreNotReceived(t *testing.T) {
	t.Parallel()
	ns := radiotest.NewNamespace(t)
	from, to := openPacket(t, ns, PacketConfig{Interface: "lo"}), openPacket(t, ns, PacketConfig{Interface: "lo"})
	for _, body := range []string{"one", "two", "three"} {
		testutil.OK(t, from.Write(header, []byte(body)))
		expect(t, to, body)
	}
}

func TestOverrunsAreCountedAndReadDoesNotAllocate(t *testing.T) {
	p := openPacket(t, radiotest.NewNamespace(t), PacketConfig{Interface: "lo"})
	const sent = 1000
	buf := make([]byte, 30000)
	for range sent {
		testutil.OK(t, p.Write(header, buf))
	}
	testutil.Await(t, "overruns are counted", func() bool { return p.Status().Overruns > 0 })
	read := func() {
		_, err := p.Read(buf)
		testutil.OK(t, err)
	}
	if allocs := testing.AllocsPerRun(4, read); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
	for n := uint64(5); n+p.Status().Overruns != sent; n++ {
		read()
	}
	testutil.OK(t, p.Write(header, []byte("last")))
	expect(t, p, "last")
}

func TestReaderIsIdleWhileTheInterfaceIsGoneAndCloseWakesIt(t *testing.T) {
	t.Parallel()
	ns := radiotest.NewNamespace(t)
	ns.Veth("v0", ns, "v1")
	p := openPacket(t, ns, PacketConfig{Interface: "v0"})
	var used time.Duration
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		var before, after unix.Timespec
		err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &before)
		_, readErr := p.Read(make([]byte, 100))
		err = errors.Join(err, unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &after))
		used = time.Duration(after.Nano() - before.Nano())
		if err == nil {
			err = readErr
		}
		done <- err
	}()
	ns.Delete("v0")
	// Each poll stores a new state, so this lets the reader run for several of them.
	for range 4 {
		last := p.state.Load()
		testutil.Await(t, "the next poll", func() bool { return p.state.Load() != last })
	}
	testutil.OK(t, p.Close())
	if err := <-done; !errors.Is(err, net.ErrClosed) || used > 50*time.Millisecond {
		t.Errorf("Read returned %v, after %v of CPU", err, used)
	}
}

func TestSetupRunsAgainAfterABriefResetAndAfterAStormOfThem(t *testing.T) {
	t.Parallel()
	ns := radiotest.NewNamespace(t)
	var setups, bindings atomic.Int64
	p := openPacket(t, ns, PacketConfig{
		Interface: "lo",
		Setup:     func(Link) error { setups.Add(1); return nil },
		Bound:     func(Link) { bindings.Add(1) },
	})
	if setups.Load() != 1 || bindings.Load() != 1 || !p.Status().Up {
		t.Fatalf("after opening: %d set-ups, %d bindings, %+v", setups.Load(), bindings.Load(), p.Status())
	}
	var received atomic.Int64
	go func() {
		for buf := make([]byte, 100); ; received.Add(1) {
			if _, err := p.Read(buf); err != nil {
				return
			}
		}
	}()
	for _, resets := range []int{1, 30} {
		setupsBefore, receivedBefore := setups.Load(), received.Load()
		for range resets {
			ns.SetUp("lo", false)
			ns.SetUp("lo", true)
		}
		testutil.Await(t, "it is set up again and receives", func() bool {
			return setups.Load() > setupsBefore && p.Write(header) == nil && received.Load() > receivedBefore
		})
	}
}

func TestFailedSetupShowsInStatusUntilTheLinkChanges(t *testing.T) {
	t.Parallel()
	ns := radiotest.NewNamespace(t)
	p := openPacket(t, ns, PacketConfig{Interface: "lo", Setup: func(l Link) error {
		if l.MTU != 1400 {
			return errors.New("wrong MTU")
		}
		return nil
	}})
	if s, err := p.Status(), p.Write(header); s.Up || s.Problem != "wrong MTU" || err == nil || !strings.Contains(err.Error(), "wrong MTU") {
		t.Fatalf("%+v, %v", s, err)
	}
	testutil.OK(t, ns.LinkSetMTU(ns.Link("lo"), 1400))
	testutil.Await(t, "it is up", func() bool { return p.Status().Up })
}

func TestWatchingAHundredTimesLeaksNoGoroutine(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	for range 100 {
		w, err := Watch("lo", nil, nil)
		testutil.OK(t, err)
		testutil.OK(t, w.Down())
		if w.Close(); w.Down() == nil {
			t.Fatal("a closed watcher says that the link is usable")
		}
	}
}

func TestFramedRadioPollsItsSurveyWhileTheLinkIsUp(t *testing.T) {
	ns := radiotest.NewNamespace(t)
	var polls atomic.Int64
	var r radio.Radio
	ns.Do(func() {
		r = testutil.Must(OpenFramed(PacketConfig{Interface: "lo"}, Framing{Survey: func(index int) (busy, total time.Duration, ok bool) {
			n := time.Duration(polls.Add(1))
			return n, 4 * n, index == 1
		}}))
	})
	defer r.Close()
	testutil.Await(t, "a second reading", func() bool {
		busy, total, ok := r.(radio.LoadMeter).ChannelTime()
		return ok && busy >= 2 && total == 4*busy
	})
}
