// Package doctor examines a unit and says how to mend what is wrong. It changes
// nothing, and works whether or not the daemon runs.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon/config"
	"github.com/v2vauth/obud/keystore"
)

// patience is how long the daemon, or one address of the authority, may take.
const patience = 5 * time.Second

// adviceKinds are the daemon's warnings under which the unit still does its job.
// Any other fails the check.
var adviceKinds = []string{"bsm_id", "channel_crowded", "clock", "credentials_low", "foreign_frames", "keystore_restored", "metrics_listen", "restart_needed", "undelivered"}

// A Result grades a Finding.
type Result string

// The results.
const (
	OK      Result = "ok"
	Warning Result = "warning" // the unit works, but not as well as it should
	Failed  Result = "failed"
	Skipped Result = "skipped" // for want of something that another finding names
)

// A Finding is one thing seen. Unless it is OK, its message says what to do.
type Finding struct {
	Check   string `json:"check"`
	Result  Result `json:"result"`
	Message string `json:"message"`
}

// An exam is what the checks have learned so far.
type exam struct {
	cfg    config.Config
	report func(Finding)
	check  string

	status  *client.Status // nil unless the daemon answered
	stopped bool           // the daemon is known not to be running
	store   *keystore.Store
	unit    *keystore.Unit // nil unless it is enrolled, and readable
	unitErr error
	now     time.Time // the authority's, if it answered
}

// Examine checks the unit that a file configures, and reports each finding as it
// is made.
func Examine(ctx context.Context, path string, report func(Finding)) {
	e := &exam{report: report, check: "configuration"}
	var err error
	if e.cfg, err = config.Load(path); errors.Is(err, fs.ErrPermission) {
		e.say(Failed, "%v; run `sudo obud doctor`", err)
	} else if err != nil {
		e.say(Failed, "%v", err)
	} else {
		e.say(OK, "%s is valid", path)
		if e.store, e.unitErr = keystore.OpenReadOnly(e.cfg.Keystore); e.unitErr == nil {
			defer e.store.Close()
			_ = e.store.Unlock(ctx, e.cfg.Sealers()) // the encryption check reports a failure
			e.unit, e.unitErr = e.store.Unit()
		}
	}
	for _, step := range []struct {
		name string
		run  func(context.Context)
	}{
		{"daemon", e.daemon}, {"permissions", e.permissions}, {"encryption", e.encryption}, {"ports", e.ports}, {"radio", e.radio},
		{"authority", e.authority}, {"clock", e.clock}, {"credentials", e.credentials},
	} {
		switch e.check = step.name; {
		case ctx.Err() != nil:
			return
		case err != nil:
			e.say(Skipped, "mend the configuration first")
		default:
			step.run(ctx)
		}
	}
}

func (e *exam) say(result Result, format string, args ...any) {
	e.report(Finding{e.check, result, fmt.Sprintf(format, args...)})
}

// locked reports whether the keystore is encrypted, and its key cannot be had.
func (e *exam) locked() bool { return errors.Is(e.unitErr, keystore.ErrEncrypted) }

func (e *exam) daemon(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	daemon := client.New(e.cfg.Socket)
	defer daemon.Close()
	status, err := daemon.Status(ctx)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		e.stopped = true
		e.say(Warning, "it is not running; start it with `systemctl start obud` or `obud run`")
	case errors.Is(err, context.DeadlineExceeded):
		e.say(Failed, "it gave no answer in %v; restart it", patience)
	case err != nil:
		e.say(Failed, "%v", err)
	case status.State != client.Ready:
		e.status = &status
		e.say(Failed, "it runs, but its state is %s: %s", status.State, status.Problem)
	default:
		e.status = &status
		e.say(OK, "version %s runs, and is ready", status.Version)
	}
	for i, warning := range status.Warnings {
		if warning == status.Problem {
			continue
		}
		// An older daemon gives no kinds.
		if i < len(status.WarningKinds) && !slices.Contains(adviceKinds, status.WarningKinds[i]) {
			e.say(Failed, "%s", warning)
		} else {
			e.say(Warning, "%s", warning)
		}
	}
}

// radio takes a running daemon's word, since that has privileges that this
// process may lack.
func (e *exam) radio(context.Context) {
	kind, err := e.cfg.Radio.Kind(), e.cfg.Radio.Check()
	running := e.status != nil && e.status.Radio.Kind == kind
	switch {
	case running && !e.status.Radio.Up:
		e.say(Failed, "%s is down: %s", kind, e.status.Radio.Problem)
	case running:
		e.say(OK, "%s is up", kind)
	case err == nil:
		e.say(OK, "nothing keeps %s from starting", kind)
	}
	if err != nil {
		for problem := range strings.SplitSeq(err.Error(), "\n") {
			if !running {
				e.say(Failed, "%s", problem)
			} else if problem != e.status.Radio.Problem {
				e.say(Warning, "if started now, by this user: %s", problem)
			}
		}
	}
	if running {
		for _, warning := range e.status.Radio.Warnings {
			e.say(Warning, "%s", warning)
		}
	}
}

func (e *exam) clock(ctx context.Context) {
	usable := e.status != nil && e.status.Clock.Usable
	if usable {
		c := e.status.Clock
		e.say(OK, "%s by %s, to ±%v", c.State, c.Source, c.Bound.Round(100*time.Microsecond))
		for _, disagreement := range c.Disagreements {
			e.say(Warning, "%s", disagreement)
		}
	} else if e.status != nil && e.status.State == client.KeystoreLocked {
		e.say(Skipped, "the daemon cannot ask the authority for the time without the keystore's key")
	} else if e.status != nil {
		e.say(Failed, "%s", e.status.Clock.Advice)
	}

	own := false
	for _, f := range e.cfg.Clock.Check(ctx) {
		switch fault := e.faultOf(f.Source.String()); {
		case f.Optional && f.Err != nil:
		case f.Err != nil:
			own = true
			e.say(Failed, "%v: %v", f.Source, f.Err)
		case fault != "":
			own = true
			e.say(Warning, "%v: %s", f.Source, fault)
		default:
			own = true
			e.say(OK, "%v is available", f.Source)
		}
	}
	if !own {
		e.say(Warning, "the authority is the only source, so after a boot out of its reach the unit can neither send nor verify; add a GNSS receiver in a clock block")
	}
}

// faultOf returns why a source gives the running daemon no time, or "".
func (e *exam) faultOf(source string) string {
	if e.status != nil {
		for _, s := range e.status.Clock.Sources {
			if s.Name == source {
				return s.Fault
			}
		}
	}
	return ""
}
