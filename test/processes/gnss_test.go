package processes

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/testutil"
)

// newReceiver returns a serial port, and a function that names the present there
// with the status A, for a fix, or V.
func newReceiver(t *testing.T) (device string, say func(status string)) {
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		testutil.Missing(t, "pseudo-terminals (%v)", err)
	}
	t.Cleanup(func() { unix.Close(fd) })
	n, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	testutil.OK(t, err)
	testutil.OK(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	return fmt.Sprintf("/dev/pts/%d", n), func(status string) {
		now := time.Now().UTC()
		body := fmt.Sprintf("GNRMC,%s,%s,5128.7,N,00000.1,W,0.0,,%s,,", now.Format("150405.000"), status, now.Format("020106"))
		var sum byte
		for _, b := range []byte(body) {
			sum ^= b
		}
		_, _ = unix.Write(fd, fmt.Appendf(nil, "$%s*%02X\r\n", body, sum)) // as on a serial line, unread output is lost
	}
}

func TestAUnitWithNoCoverageSendsOnceItHasAFix(t *testing.T) {
	t.Parallel()
	device, say := newReceiver(t)
	aa := NewAuthority(t, 1, lenient)
	server := aa.Start(0)
	u, neighbour := aa.Enrol("booting"), aa.Add("neighbour")
	server.Stop()
	testutil.OK(t, os.Remove(filepath.Join(u.Keystore, "clock.note"))) // which would give the time in this same boot
	u.Settings = fmt.Sprintf("clock {\n kernel = false\n gnss {\n device = %q\n baud = 9600\n }\n}", device)
	u.Start()

	s := u.Await("the receiver to be heard", func(s client.Status) bool {
		say("V")
		return slices.ContainsFunc(s.Clock.Sources, func(source clock.SourceStatus) bool { return strings.Contains(source.Fault, "fix") })
	})
	if s.State != client.Unsynchronised {
		t.Fatalf("with no fix the state is %s", s.State)
	}
	Refused(t, u.Command("send", "too soon"), "not synchronised")

	u.Await("the fix to be taken", func(s client.Status) bool {
		say("A")
		return s.State == client.Ready
	})
	exchange(t, u, neighbour)
	exchange(t, neighbour, u)
}
