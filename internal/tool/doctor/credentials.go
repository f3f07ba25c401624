package doctor

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

func (e *exam) credentials(context.Context) {
	if e.locked() {
		e.say(Skipped, "they cannot be read without the keystore's key")
		return
	} else if e.unit == nil {
		e.say(Failed, "%v", e.unitErr)
		return
	}
	held := e.readCredentials()
	e.readOtherFiles()

	params, now, by := e.unit.Identity.Params(), e.now, ""
	if now.IsZero() && e.status != nil && e.status.Clock.Usable {
		now = e.status.Clock.Time
	} else if now.IsZero() {
		now, by = time.Now(), " (by the system clock)"
	}
	first := params.PeriodOf(pseudonym.TickAt(now))
	end := first
	for held[end] {
		end++
	}
	const fix = "run the daemon within reach of the authority"
	switch until := params.PeriodStart(end).Time().UTC(); {
	case end == first:
		e.say(Failed, "%s has no credential for now%s; %s", daemon.VehicleName(e.unit), by, fix)
	case until.Sub(now) < e.window()/4:
		e.say(Warning, "%s's credentials run out in %v%s; %s", daemon.VehicleName(e.unit), until.Sub(now).Round(time.Second), by, fix)
	default:
		e.say(OK, "%s, generation %d, %s profile, is provisioned until %s", daemon.VehicleName(e.unit), e.unit.Generation, params.Profile, until.Format(time.RFC3339))
	}
}

// window is how far ahead an enrolled unit means to hold credentials.
func (e *exam) window() time.Duration {
	fleet := e.unit.Identity.Params().Window
	return min(fleet, cmp.Or(e.cfg.MaxWindow, fleet))
}

// readCredentials returns the periods whose files are sound.
func (e *exam) readCredentials() map[pseudonym.Period]bool {
	held := map[pseudonym.Period]bool{}
	periods, err := e.unit.Periods()
	e.unreadable(err, "")
	for _, n := range periods {
		_, err := e.unit.Credential(n)
		held[n] = err == nil
		e.unreadable(err, "restart the daemon within reach of the authority, and it fetches the credential again")
	}
	return held
}

func (e *exam) readOtherFiles() {
	e.unreadable(e.unit.Damage, "restart the daemon, and it mends one copy from the other; if both copies of a seed are damaged, remove them")
	for _, q := range []struct {
		*keystore.Queue
		fix string
	}{
		{e.unit.Blacklist, "restart the daemon within reach of the authority, and it fetches the blacklist again"},
		{e.unit.Reports, "that report is lost, and the daemon discards the file"},
	} {
		numbers, err := q.List()
		e.unreadable(err, "")
		for _, n := range numbers {
			_, err := q.Read(n)
			e.unreadable(err, q.fix)
		}
	}

	const remove = "remove it; the unit does without"
	for pattern, notes := range map[string]keystore.Notes{"*.note": e.store.Notes, "keys-*/*.note": e.unit.Notes} {
		paths, _ := fs.Glob(os.DirFS(e.cfg.Keystore), pattern) // the pattern is sound
		for _, path := range paths {
			_, err := notes.Note(strings.TrimSuffix(filepath.Base(path), ".note"))
			e.unreadable(err, remove)
		}
	}
}

// unreadable reports a file's error, if any. fix is what to do about damage.
func (e *exam) unreadable(err error, fix string) {
	switch {
	case errors.Is(err, keystore.ErrDamaged):
		e.say(Failed, "%v; %s", err, fix)
	case err == nil, errors.Is(err, fs.ErrNotExist): // the daemon has just erased it
	case errors.Is(err, fs.ErrPermission):
		e.say(Failed, "%v; see the permissions check", err)
	default:
		e.say(Failed, "%v", err)
	}
}
