package service

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/client"
)

func TestWatchdogIsFedOnlyWhileAlive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var fault error
		var told []string
		s := &supervisor{
			log: hclog.NewNullLogger(), watchdog: 8 * time.Second,
			alive:  func() error { mu.Lock(); defer mu.Unlock(); return fault },
			notify: func(state string) { mu.Lock(); defer mu.Unlock(); told = append(told, state) },
			status: func() client.Status { return client.Status{State: client.RadioDown} },
		}
		go s.watch(t.Context())
		for _, phase := range []struct {
			fault error
			want  string
		}{
			{nil, "WATCHDOG=1\nSTATUS=radio down"}, // which a restart would not mend
			{errors.Join(errors.New("one"), errors.New("two")), "STATUS=one; two"},
			{nil, "WATCHDOG=1\nSTATUS=radio down"},
		} {
			mu.Lock()
			fault, told = phase.fault, nil
			mu.Unlock()
			time.Sleep(s.watchdog)
			synctest.Wait()
			if !slices.Equal(told, slices.Repeat([]string{phase.want}, 4)) || s.stuck.Load() != (phase.fault != nil) {
				t.Errorf("with fault %v: told %q, stuck %v", phase.fault, told, s.stuck.Load())
			}
		}
	})
}

func TestStatusLineIsOneShortLine(t *testing.T) {
	line := statusLine(client.Status{State: client.Ready, Warnings: []string{"a\nMAINPID=1", strings.Repeat("é", 5000)}})
	if strings.Contains(line, "\n") || len(line) > 2000 || strings.ToValidUTF8(line, "") != line {
		t.Errorf("%d bytes: %.80q", len(line), line)
	}
}
