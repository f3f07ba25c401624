package timesource

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/testutil"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const freshness = 2 * time.Second

var (
	noon      = time.Date(2041, 6, 1, 12, 0, 0, 0, time.UTC)
	quickPace = pace{retry: 5 * time.Millisecond, silence: 50 * time.Millisecond}
)

// A rig is one running source, and a clock whose boot time the test moves.
type rig struct {
	*clock.Clock
	t    *testing.T
	up   atomic.Int64
	stop func()
}

func start(t *testing.T, s source, p pace) *rig {
	r := &rig{t: t}
	r.Clock = clock.New(clock.Config{Boot: func() time.Duration { return time.Duration(r.up.Load()) }})
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		keep(ctx, s, r.Clock, hclog.NewNullLogger(), p)
	}()
	r.stop = func() {
		cancel()
		select {
		case <-done:
		case <-time.After(30 * time.Second):
			t.Fatal("the source did not stop")
		}
	}
	t.Cleanup(r.stop)
	return r
}

// until polls real devices and sockets, which no fake clock can drive, calling
// poke between polls.
func (r *rig) until(what string, poke func(), done func(clock.SourceStatus) bool) {
	r.t.Helper()
	poll := time.NewTicker(2 * time.Millisecond)
	defer poll.Stop()
	for limit := time.After(30 * time.Second); ; {
		st := r.Status(freshness)
		if len(st.Sources) == 1 && done(st.Sources[0]) {
			return
		}
		if poke != nil {
			poke()
		}
		select {
		case <-poll.C:
		case <-limit:
			r.t.Fatalf("still waiting for %s: %+v", what, st)
		}
	}
}

func (r *rig) faults(with string, poke func()) {
	r.t.Helper()
	r.until(with, poke, func(s clock.SourceStatus) bool { return strings.Contains(s.Fault, with) })
}

// synchronises has send name ever later instants, the true time being noon plus
// the boot time, until the source is accepted.
func (r *rig) synchronises(send func(time.Time)) {
	r.t.Helper()
	r.until("an accepted sample", func() {
		send(noon.Add(time.Duration(r.up.Add(int64(time.Millisecond)))))
	}, func(s clock.SourceStatus) bool { return s.Accepted && s.Fault == "" })
	if now := r.Now(); !now.Fits(freshness) || now.Time.Sub(noon.Add(r.Boot())).Abs() > time.Second {
		r.t.Fatalf("read %+v at boot time %v", now, r.Boot())
	}
}

func sentence(body string) string {
	var sum byte
	for _, b := range []byte(body) {
		sum ^= b
	}
	return fmt.Sprintf("$%s*%02X\r\n", body, sum)
}

func rmc(t time.Time, status string) string {
	return sentence("GNRMC," + t.Format("150405.000") + "," + status + ",4404.1,N,12118.8,W,0.0,," + t.Format("020106") + ",,")
}

// A pty is the receiver's end of a pseudo-terminal.
type pty struct {
	*os.File
	path string // of the other end
}

func newPTY(t *testing.T) pty {
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		testutil.Missing(t, "pseudo-terminals (%v)", err)
	}
	f := os.NewFile(uintptr(fd), "ptmx")
	t.Cleanup(func() { f.Close() })
	n, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	if err == nil {
		err = unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0)
	}
	if err != nil {
		t.Fatal(err)
	}
	return pty{f, fmt.Sprintf("/dev/pts/%d", n)}
}

// say drops what nobody reads, as a wire does.
func (p pty) say(s string) {
	_ = p.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
	_, _ = p.WriteString(s)
}

func (p pty) sayTime(t time.Time) { p.say(rmc(t, "A")) }
