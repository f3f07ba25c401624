package port

import (
	"net"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

type socket struct{ closed atomic.Int32 }

func (s *socket) Close() error { s.closed.Add(1); return nil }

func TestALateAddressIsTriedUntilItOpens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		failures := []error{&net.DNSError{}, syscall.EADDRNOTAVAIL, syscall.EADDRINUSE}
		want, tries := new(socket), 0
		p := testutil.Must(Open("unit.example:1", func() (*socket, error) {
			tries++
			if tries <= len(failures) {
				return nil, failures[tries-1]
			}
			return want, nil
		}))
		for _, problem := range []error{ErrLate, ErrLate, syscall.EADDRINUSE, nil} {
			synctest.Wait()
			testutil.WantErr(t, p.Problem(), problem)
			time.Sleep(retryInterval)
		}
		got := testutil.Must(p.Await())
		p.Close()
		p.Close()
		if got != want || want.closed.Load() != 1 {
			t.Errorf("the socket was closed %d times", want.closed.Load())
		}
	})
}

func TestCloseEndsTheWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := testutil.Must(Open("[fe80::1%none]:1", func() (*socket, error) { return nil, syscall.EINVAL }))
		time.AfterFunc(time.Minute, func() { p.Close() })
		testutil.WantErr(t, testutil.Err(p.Await()), net.ErrClosed)
	})
}

func TestATakenPortIsAnError(t *testing.T) {
	first := testutil.Must(Listen("127.0.0.1:0"))
	defer first.Close()
	testutil.OK(t, first.Problem())
	testutil.WantErr(t, testutil.Err(Listen(first.Addr().String())), syscall.EADDRINUSE)
	testutil.WantErr(t, Check("tcp", first.Addr().String()), syscall.EADDRINUSE)
}
