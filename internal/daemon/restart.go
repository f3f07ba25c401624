package daemon

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

// replayNote holds the ticks that earlier runs accepted frames in. It exists only
// while no daemon runs, so its absence at a start means a crash.
const replayNote = "replay"

// bootNote holds the id of the boot in which the latest run started.
const bootNote = "boot"

// A restartGuard keeps a restart from reopening the replay window.
type restartGuard struct {
	spent   []pseudonym.Span
	crashed bool
	ended   time.Duration // on the boot clock: the latest that the crashed run can have been alive
}

func (g *restartGuard) load(store *keystore.Store, c *clock.Clock, log hclog.Logger, wasEnrolled bool) error {
	g.ended = c.Boot()
	note, err := store.Note(replayNote)
	if err != nil && !errors.Is(err, keystore.ErrDamaged) {
		return err
	}
	if err != nil {
		log.Warn("treating the last stop as a crash", "error", err)
	}
	g.crashed = json.Unmarshal(note, &g.spent) != nil && wasEnrolled
	if err := store.SetNote(replayNote, nil); err != nil {
		return fmt.Errorf("cannot change the keystore: %w; it must be on a writable file system", err)
	}
	if rebooted(store, c.BootID()) {
		g.ended = 0
	}
	return nil
}

// rebooted reports whether the latest run is known to have started in an earlier
// boot, and records this one.
func rebooted(store *keystore.Store, bootID string) bool {
	last, err := store.Note(bootNote)
	if string(last) != bootID && store.SetNote(bootNote, []byte(bootID)) != nil {
		_ = store.SetNote(bootNote, nil) // after a crash in this boot, the old id would look like a reboot
	}
	return err == nil && len(last) > 0 && bootID != "" && string(last) != bootID
}

// arm tells a new session what is already spent.
func (g *restartGuard) arm(s *session) {
	for _, span := range g.spent {
		s.verifier.Refuse(span)
	}
}

// cover refuses, after a crash, every tick that the crashed run could have found
// fresh: up to the freshness window past its clock, whose error was under half
// the window. It works from each new reading, in case the first was wrong.
func (g *restartGuard) cover(s *session, now clock.Reading) {
	if !g.crashed {
		return
	}
	freshness := s.params.Freshness
	ended := now.Time.Add(g.ended - s.clock.Boot())
	span := pseudonym.Span{
		First: pseudonym.TickAt(now.Time.Add(-2 * freshness)),
		Last:  pseudonym.TickAt(ended.Add(freshness + freshness/2 + now.Bound)),
	}
	if span.First <= span.Last {
		s.verifier.Refuse(span)
	}
}

// save records a clean stop, unless a crash before this run is still not covered.
func (g *restartGuard) save(store *keystore.Store, s *session) error {
	spent, covered := g.spent, !g.crashed
	if s != nil {
		if now, ok := s.clock.usableNow(); ok {
			g.cover(s, now)
			covered = true
		}
		spent = s.verifier.Spent()
	}
	if !covered {
		return nil
	}
	note, err := json.Marshal(spent)
	if err != nil {
		return err
	}
	return store.SetNote(replayNote, note)
}
