package logqueue

import (
	"fmt"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/testutil"
)

// A reader takes nothing until resume is closed, and fails while its disk is full.
type reader struct {
	testutil.Buffer
	resume chan struct{}
	full   atomic.Bool
}

func (r *reader) Write(p []byte) (int, error) {
	<-r.resume
	if r.full.Load() {
		return 0, syscall.ENOSPC
	}
	return r.Buffer.Write(p)
}

func start() (*reader, *Queue, hclog.Logger) {
	r := &reader{resume: make(chan struct{})}
	q := New(r)
	log := hclog.New(&hclog.LoggerOptions{Output: q, DisableTime: true})
	q.ReportTo(log)
	return r, q, log
}

func TestEveryLineIsWrittenInOrderOrCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lines = 30_000
		r, q, log := start()
		defer q.Close()
		for i := range lines {
			log.Info(fmt.Sprintf("%05d", i))
		}
		testutil.OK(t, q.Problem())
		time.Sleep(stalledAfter)
		testutil.WantText(t, q.Problem(), "has taken nothing")

		close(r.resume)
		synctest.Wait()
		testutil.OK(t, q.Problem())
		var want strings.Builder
		for i := range lines - q.Lost() {
			fmt.Fprintf(&want, "[INFO]  %05d\n", i)
		}
		if want.Len() > maxBytes || r.String() != fmt.Sprintf("%s[ERROR] lines of this log were lost: lines=%d\n", &want, q.Lost()) {
			t.Errorf("%d lines were lost, and the log has %d bytes", q.Lost(), len(r.String()))
		}
	})
}

func TestAFailedWriteIsCountedAndLaterOnesAreTried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, q, log := start()
		defer q.Close()
		r.full.Store(true)
		close(r.resume)
		log.Info("one")
		log.Info("two")
		synctest.Wait()
		testutil.WantErr(t, q.Problem(), syscall.ENOSPC)

		r.full.Store(false)
		log.Info("three")
		synctest.Wait()
		testutil.OK(t, q.Problem())
		if got := r.String(); got != "[INFO]  three\n[ERROR] lines of this log were lost: lines=2\n" {
			t.Errorf("the log is %q", got)
		}
	})
}

func TestCloseWaitsForASlowReaderButNotForEver(t *testing.T) {
	for delay, want := range map[time.Duration]string{closeTimeout / 2: "[INFO]  last\n", time.Hour: ""} {
		synctest.Test(t, func(t *testing.T) {
			r, q, log := start()
			time.AfterFunc(delay, func() { close(r.resume) })
			log.Info("last")
			q.Close()
			log.Info("too late")
			if got := r.String(); got != want {
				t.Errorf("with a delay of %v, the log is %q", delay, got)
			}
			time.Sleep(delay)
		})
	}
}
