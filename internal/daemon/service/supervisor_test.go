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
	"github.com/v2vauth/obud/internal/testutil"
)

// A patient is a daemon as its supervisor sees it.
type patient struct {
	*supervisor
	logged testutil.Buffer

	mu     sync.Mutex
	fault  error
	status client.Status
	hung   chan struct{} // if not nil, the status waits for it
	told   []string
}

func newPatient(t *testing.T, watchdog time.Duration, status client.Status) *patient {
	p := &patient{status: status}
	p.supervisor = &supervisor{
		log:   hclog.New(&hclog.LoggerOptions{Output: &p.logged, DisableTime: true}),
		alive: func() (err error) { p.locked(func() { err = p.fault }); return err },
		status: func() (status client.Status) {
			var hung chan struct{}
			p.locked(func() { status, hung = p.status, p.hung })
			if hung != nil {
				<-hung
			}
			return status
		},
		systemd: systemd{watchdog: watchdog, notify: func(state string) { p.locked(func() { p.told = append(p.told, state) }) }},
	}
	go p.watch(t.Context())
	return p
}

func (p *patient) locked(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
}

// after makes a change, and lets time pass.
func (p *patient) after(d time.Duration, change func()) {
	p.locked(func() { p.told = nil; change() })
	time.Sleep(d)
	synctest.Wait()
}

func TestWatchdogIsFedOnlyWhileAlive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const watchdog = 8 * time.Second
		p := newPatient(t, watchdog, client.Status{State: client.RadioDown})
		for _, phase := range []struct {
			fault error
			want  string
		}{
			{nil, "WATCHDOG=1\nSTATUS=radio down"}, // which a restart would not mend
			{errors.Join(errors.New("one"), errors.New("two")), "STATUS=stuck: one; two; restart obud, if systemd does not"},
			{nil, "WATCHDOG=1\nSTATUS=radio down"},
		} {
			p.after(watchdog, func() { p.fault = phase.fault })
			if state := p.current().State; !slices.Equal(p.told, slices.Repeat([]string{phase.want}, 4)) || (state == client.Stuck) != (phase.fault != nil) {
				t.Errorf("with fault %v: told %q, and the state is %s", phase.fault, p.told, state)
			}
		}
	})
}

// Whatever is stuck may hold a lock that the status needs.
func TestAStatusThatHangsIsNoticedWithin15Seconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPatient(t, 30*time.Second, client.Status{State: client.Ready, Vehicle: "car"})
		p.after(checkInterval, func() {})
		p.after(15*time.Second, func() { p.hung = make(chan struct{}) })
		if s := p.current(); s.State != client.Stuck || s.Vehicle != "car" || !strings.Contains(p.logged.String(), "[ERROR] the state has changed: state=stuck") {
			t.Errorf("the status is %+v, and the log:\n%s", s, &p.logged)
		}
		p.after(time.Minute, func() {})
		if strings.Contains(strings.Join(p.told, ""), "WATCHDOG") {
			t.Errorf("systemd was told %q", p.told)
		}
		p.after(2*checkInterval, func() { close(p.hung) })
		if s := p.current(); s.State != client.Ready {
			t.Errorf("afterwards the state is %s", s.State)
		}
	})
}

func TestTheLogHasEachChangeOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPatient(t, 0, client.Status{})
		for _, status := range []client.Status{
			{State: client.RadioDown, Problem: "unplugged"},
			{State: client.Ready, WarningKinds: []string{"contested", "credentials_low"}, Warnings: []string{"the daemon logs this itself", "2h left"}},
			{State: client.Ready, WarningKinds: []string{"credentials_low"}, Warnings: []string{"1h left"}},
			{State: client.Ready},
		} {
			p.after(3*checkInterval, func() { p.status = status })
		}
		const want = "[WARN]  the state has changed: state=radio_down problem=unplugged\n" +
			"[INFO]  the state has changed: state=ready\n" +
			"[WARN]  2h left: kind=credentials_low\n" +
			"[INFO]  a warning has ended: kind=credentials_low\n"
		if got := p.logged.String(); got != want {
			t.Errorf("the log is\n%s", got)
		}
	})
}
