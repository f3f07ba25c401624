package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
)

// Enroll redeems an enrolment token, then fetches the time, the credentials and the
// blacklist. It works whether or not the daemon runs, and repeating it is safe.
// A running daemon returns soon after the unit works, and goes on downloading.
// progress, which may be nil, is told how many periods are stored.
func (d *Daemon) Enroll(ctx context.Context, r client.EnrollRequest, progress func(done, total int)) (client.Enrolment, error) {
	token, err := uplink.ParseToken(r.Token)
	if err != nil {
		return client.Enrolment{}, refuse(client.BadRequest, "%v", err)
	}
	if d.storage.locked.Load() {
		return client.Enrolment{}, d.whyNoSession()
	}
	if !d.changing.TryLock() {
		return client.Enrolment{}, refuse(client.Busy, "the daemon is busy with another enrolment, or starting or stopping; try again")
	}
	defer d.changing.Unlock()

	old := d.session.Load()
	e, err := d.claim(ctx, token, old, r.Replace)
	if err != nil {
		return client.Enrolment{}, err
	}

	s, err := d.replaceSession(old, e)
	if old != nil {
		defer old.clusters.vacateSeats(ctx, d.settings.Load().Authority) // last, so that it delays nothing of the new session's
	}
	if err != nil {
		if s != nil && d.running != nil {
			s.start(d.running)
		}
		return client.Enrolment{}, refuse(client.Failed, "cannot store the enrolment: %v; fix that, then repeat with the same enrolment token", err)
	}
	d.log.Info("enrolled", "vehicle", text.Safe(e.Name), "generation", e.Generation)
	result := client.Enrolment{Vehicle: e.Name, Generation: e.Generation, Profile: s.params.Profile.String()}
	if err := d.provision(ctx, s, progress); err != nil {
		result.Warning = "provisioning is unfinished: " + err.Error()
	} else if warnings := s.warnings.list(); len(warnings) > 0 {
		result.Warning = warnings[0]
	}
	credentials := s.renewal.status()
	result.Until, result.Downloading = credentials.Until, credentials.Downloading && d.running != nil
	return result, nil
}

// persist repeats a call while the uplink fails: for a moment if nothing answers, since
// a script may just have started aad, and for longer once a connection has been cut.
func persist(ctx context.Context, call func() error) error {
	began, patience := time.Now(), 3*time.Second
	for wait := 50 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		err := call()
		if errors.Is(err, uplink.ErrCut) {
			patience = enrolPatience
		}
		if !lostUplink(err) || time.Since(began) >= patience || !sleep(ctx, wait, nil) {
			return err
		}
	}
}

// replaceSession stores an enrolment and returns its session, not yet started. If
// storing fails, the session is that of whichever enrolment the keystore now has,
// or else a new one of the old enrolment. If that cannot be read, the daemon is
// left with none, and its status says why.
func (d *Daemon) replaceSession(old *session, e keystore.Enrolment) (*session, error) {
	if old != nil {
		old.stop()
		old.reports.close()
	}
	unit, enrolErr := d.store.Enrol(e)
	if enrolErr != nil {
		unit, _ = d.store.Unit()
	}
	if unit == nil && old == nil {
		return nil, enrolErr
	} else if unit == nil {
		unit = old.unit
	}
	if old == nil && d.running == nil && d.unreadable.Load() == nil {
		// No run has accepted a frame, so the first start needs no restart guard. If
		// the note cannot be written, it only drops frames for a few seconds.
		_ = d.store.SetNote(replayNote, []byte("[]"))
	}
	if old != nil && !old.unit.Key.Equal(unit.Key) {
		old.clusters.abandonSeats()
	}
	s, err := newSession(d, unit)
	if err != nil {
		s = nil
		d.unreadable.Store(new(fmt.Errorf("cannot read the enrolment's files: %w; fix that, then restart obud or repeat `obud enroll -`", err)))
	}

	d.receiving.Lock()
	defer d.receiving.Unlock()
	if old != nil {
		d.restart.spent = old.verifier.Spent()
	}
	if s != nil {
		d.restart.arm(s)
	}
	d.session.Store(s)
	return s, errors.Join(enrolErr, err)
}

// Close releases a Daemon that has only enrolled. Run needs no Close.
func (d *Daemon) Close() { d.session.Load().stop() }
