package forwarddoor

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestAFaultWarnsOnlyWhileNearlyAllDatagramsFail(t *testing.T) {
	for _, c := range []struct {
		failuresPerSuccess int
		warns              bool
	}{{1, false}, {8, false}, {19, true}} {
		synctest.Test(t, func(t *testing.T) {
			f := newFault("cannot")
			for range 20 {
				for range c.failuresPerSuccess {
					f.note(hclog.NewNullLogger(), netip.AddrPort{}, errors.New("why"))
					time.Sleep(100 * time.Millisecond)
				}
				f.succeed()
			}
			if err := f.problem(); (err != nil) != c.warns {
				t.Errorf("with %d failures for each success: %v", c.failuresPerSuccess, err)
			}
			time.Sleep(shownFor)
			testutil.OK(t, f.problem())
		})
	}
}

// A heldWriter stops whoever writes to it.
type heldWriter struct{ entered, release chan struct{} }

func (w heldWriter) Write(p []byte) (int, error) {
	w.entered <- struct{}{}
	<-w.release
	return len(p), nil
}

func TestAStuckDoorIsFoundAndWhatItMissesIsCounted(t *testing.T) {
	log := heldWriter{make(chan struct{}), make(chan struct{})}
	b := New(nil, hclog.New(&hclog.LoggerOptions{Output: log, Level: hclog.Warn}))
	testutil.OK(t, b.Configure(&Config{Listen: netip.MustParseAddrPort("127.0.0.1:0")}))
	defer b.Close()
	app := testutil.Must(net.Dial("udp", testutil.Must(b.socket.Load().Await()).LocalAddr().String()))
	defer app.Close()
	testutil.OK(t, errors.Join(b.Alive(), b.Alive())) // it is idle

	const datagrams = 3000
	testutil.Must(app.Write([]byte("nonsense")))
	<-log.entered
	for range datagrams - 1 {
		testutil.Must(app.Write(make([]byte, 500)))
	}
	first, second, problem := b.Alive(), b.Alive(), b.SendProblem()
	close(log.release)
	testutil.OK(t, first)
	testutil.WantText(t, second, "stuck")
	testutil.WantText(t, problem, "some were lost")
	testutil.Await(t, "the counts to add up", func() bool { s := b.Status(); return s.Overruns > 0 && s.Malformed+s.Overruns == datagrams })
	testutil.OK(t, b.Alive())
}
