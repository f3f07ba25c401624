package daemon

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/v2vauth/obud/internal/uplink"
)

const (
	// enrolLinger is how long an enrolment waits for the rest of the window once the
	// unit works, if a running daemon can finish the download.
	enrolLinger = 3 * time.Second
	// enrolPatience is how long an enrolment bears an uplink that brings nothing new.
	enrolPatience = 20 * time.Second
)

// An outcome is how a loop's last round ended, for those who wait on it.
type outcome struct {
	last    atomic.Pointer[error]
	changed bell
}

func (o *outcome) set(err error) {
	o.last.Store(&err)
	o.changed.ring()
}

// clear says that a round is making progress.
func (o *outcome) clear() {
	o.last.Store(nil)
	o.changed.ring()
}

func (o *outcome) get() (ended bool, _ error) {
	if err := o.last.Load(); err != nil {
		return true, *err
	}
	return false, nil
}

// provision sees a new session through to its first credentials and blacklist. The
// caller holds changing. If the daemon runs, so do the session's loops from now on.
// If not, nothing would finish the download, so this waits for the whole window.
func (d *Daemon) provision(ctx context.Context, s *session, progress func(done, total int)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if d.running != nil {
		defer context.AfterFunc(d.running, cancel)()
		s.start(d.running)
		return s.awaitProvisions(ctx, progress, true)
	}
	s.loops.Go(func() { together(ctx, s.renewal.run, s.blacklist.run) })
	err := s.awaitProvisions(ctx, progress, false)
	cancel()
	s.loops.Wait()
	return err
}

func (s *session) awaitProvisions(ctx context.Context, progress func(done, total int), untilItWorks bool) error {
	var enough <-chan time.Time
	held, grown := 0, time.Now()
	for {
		renewed, renewalErr := s.renewal.renewed.get()
		listed, listErr := s.blacklist.fetched.get()
		err := cmp.Or(renewalErr, listErr)
		credentials := s.renewal.status()
		if progress != nil && credentials.Wanted > 0 {
			progress(min(credentials.Periods, credentials.Wanted), credentials.Wanted)
		}
		if now := credentials.Periods + len(s.blacklist.list.all()); now != held {
			held, grown = now, time.Now()
		}
		switch {
		case renewed && listed && err == nil:
			return nil
		case err != nil && !lostUplink(err) && !errors.Is(err, uplink.ErrRateLimited):
			return err
		case err != nil && time.Since(grown) > enrolPatience:
			return err
		case untilItWorks && enough == nil && listed && listErr == nil && !credentials.Until.IsZero():
			enough = time.After(enrolLinger)
		}
		select {
		case <-s.renewal.renewed.changed:
		case <-s.blacklist.fetched.changed:
		case <-enough:
			return nil
		case <-ctx.Done():
			return errors.New("it was interrupted")
		}
	}
}
