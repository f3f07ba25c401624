package daemon

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
)

const (
	runsNote = "runs"

	// settleTime is longer than a memory card keeps a write that it has acknowledged
	// in a cache that a power cut would lose.
	settleTime = 30 * time.Second
	// resaveInterval is how often a run tries again to record itself on a disk that refused.
	resaveInterval = 30 * time.Minute

	clonedAdvice = "another unit is using this vehicle's key, so its keystore has been copied; " +
		"have the operator run `aad vehicle revoke` and `aad vehicle rejoin`, then run `obud enroll -` on the genuine unit " +
		"(or run `aad vehicle clear`, if this unit's own card was put back from an image and no other copy is in use)"
)

// A checkIn announces this run to the authority, which so finds copies of the
// keystore. It does nothing until an answer to the blacklist's poll asks, so an older
// authority is never called, and a run with no coverage writes nothing.
type checkIn struct {
	notes    keystore.Notes
	client   func() *uplink.Client
	warnings *warnings
	log      hclog.Logger
	wake     bell

	claim   uplink.CheckIn // only run changes it, and never its Run
	savedAt time.Time      // zero until the history on disk ends with this run

	mu       sync.Mutex
	standing uplink.Standing
	turn     uplink.Mark
	asks     int  // since the last check-in that answered them all
	refused  bool // the authority asks, but cannot take a check-in
}

// newCheckIn begins a history if the keystore has none, so that copies made before
// the first run share it.
func newCheckIn(notes keystore.Notes, bootID string, authority *contact, warn *warnings, log hclog.Logger) *checkIn {
	c := &checkIn{notes: notes, client: authority.client, warnings: warn, log: log, wake: authority.newBell(), standing: uplink.Unannounced}
	c.claim.Run = uplink.NewMark()
	boot := sha256.Sum256([]byte(cmp.Or(bootID, c.claim.Run.String())))
	c.claim.Boot = uplink.Mark(boot[:])
	if history, found := c.read(); !found {
		_ = c.write(history) // save reports a disk that refuses
	}
	return c
}

// read returns the stored history, or a new one.
func (c *checkIn) read() (h uplink.History, found bool) {
	note, err := c.notes.Note(runsNote)
	if note != nil {
		if json.Unmarshal(note, &h) == nil && h.Valid() {
			return h, true
		}
		err = errors.New(runsNote + ".note is not a history")
	}
	if err != nil {
		c.log.Warn("the record of earlier runs is unreadable; beginning a new one", "error", err)
	}
	return uplink.History{Line: uplink.NewMark(), Marks: []uplink.Mark{}}, false
}

func (c *checkIn) write(h uplink.History) error {
	note, _ := json.Marshal(h)
	return c.notes.SetNote(runsNote, note)
}

// save adds this run to the history. The authority hears of that only once it is on
// disk, so the next run cannot know less than the authority does.
func (c *checkIn) save() {
	if c.claim.History.Line == (uplink.Mark{}) {
		c.claim.History, _ = c.read()
	}
	next := c.claim.History.With(c.claim.Run)
	if err := c.write(next); err != nil {
		c.log.Warn("cannot record this run, so a copy of the keystore is noticed only while both units run", "error", err)
		return
	}
	c.claim.History, c.savedAt = next, time.Now()
}

// stamp names this run in a poll. It does not while check-ins are refused, or each
// poll would come straight back to ask again.
func (c *checkIn) stamp(request http.Header) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.refused {
		uplink.StampRun(request, c.claim.Run, c.standing)
	}
}

func (c *checkIn) answered(answer http.Header) {
	turn, asked := uplink.AskedCheckIn(answer)
	if !asked {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.turn, c.standing = turn, uplink.CheckingIn
	c.asks++
	c.wake.ring()
}

func (c *checkIn) run(ctx context.Context) {
	const never = time.Duration(math.MaxInt64)
	var retry backoff
	var due time.Time // of the next check-in that nobody asks for
	for wait := never; sleep(ctx, wait, c.wake); {
		c.mu.Lock()
		asked := c.asks > 0
		c.mu.Unlock()
		if asked || !due.IsZero() && !time.Now().Before(due) {
			if err := c.announce(ctx); err != nil {
				c.log.Debug("cannot check in", "error", err)
				wait = retry.after(err)
				continue
			}
			retry.reset()
			switch {
			case c.savedAt.IsZero():
				due = time.Now().Add(resaveInterval)
			case c.claim.Settled:
				due = time.Time{}
			default:
				due = c.savedAt.Add(settleTime)
			}
		}
		wait = never
		if !due.IsZero() {
			wait = time.Until(due)
		}
	}
}

// announce checks in. The first try may only learn the authority's turn.
func (c *checkIn) announce(ctx context.Context) error {
	if c.savedAt.IsZero() {
		c.save()
	}
	c.claim.Settled = !c.savedAt.IsZero() && time.Since(c.savedAt) >= settleTime
	for range 3 {
		c.mu.Lock()
		asks := c.asks
		c.claim.Turn = c.turn
		c.mu.Unlock()

		receipt, err := c.client().CheckIn(ctx, c.claim)

		done := err == nil && receipt.Standing != uplink.Unannounced
		c.mu.Lock()
		_, c.refused = errors.AsType[*uplink.Error](err)
		if err == nil {
			c.turn = receipt.Turn
		}
		if done {
			c.standing = receipt.Standing
			c.asks -= asks
		}
		c.mu.Unlock()
		switch {
		case err != nil:
			return err
		case receipt.Standing == uplink.Cloned:
			c.warnings.show("cloned", clonedAdvice)
			return nil
		case done:
			if !c.claim.Settled {
				c.log.Info("checked in with the authority")
			}
			c.warnings.show("cloned", "")
			return nil
		}
	}
	return errors.New("the authority's turn keeps changing")
}
