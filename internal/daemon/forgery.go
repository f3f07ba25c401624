package daemon

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/v2vauth/obud/pseudonym"
)

const (
	// A forger needs many tries to pass one receiver. So contestedFailures within
	// contestedWindow cast doubt on every message that does pass.
	contestedFailures = 10
	contestedWindow   = time.Minute

	ownHandleShown = time.Hour
)

// A forgeryWatch notices signs that someone else has the fleet's keys. It refuses
// nothing, since an insider could then make the unit deaf. Its times are on the boot
// clock. Only the receive path calls failed and heardOwn.
type forgeryWatch struct {
	boot     func() time.Duration
	warnings *warnings
	wake     bell

	failures       []time.Duration // the latest, oldest first
	contestedUntil atomic.Int64
	ownHandleUntil atomic.Int64
	ownKeys        atomic.Bool
}

// failed notes a frame that was dropped for its tags or its residue.
func (w *forgeryWatch) failed() {
	w.failures = append(w.failures[max(0, len(w.failures)+1-contestedFailures):], w.boot())
	if len(w.failures) == contestedFailures {
		was := w.contested()
		w.contestedUntil.Store(int64(w.failures[0] + contestedWindow))
		if !was {
			w.wake.ring()
		}
	}
}

func (w *forgeryWatch) contested() bool { return w.before(&w.contestedUntil) }

func (w *forgeryWatch) before(deadline *atomic.Int64) bool {
	until := time.Duration(deadline.Load())
	return until != 0 && w.boot() < until
}

// heardOwn notes a valid frame under the unit's own handle, which it did not send.
func (w *forgeryWatch) heardOwn(own pseudonym.Ownership) {
	if own == pseudonym.OwnKeys {
		w.ownKeys.Store(true)
	} else {
		w.ownHandleUntil.Store(int64(w.boot() + ownHandleShown))
	}
	w.wake.ring()
}

// run keeps the warnings current, so that the receive path does not write to the log.
func (w *forgeryWatch) run(ctx context.Context) {
	for wait := 24 * time.Hour; sleep(ctx, wait, w.wake); {
		wait = 24 * time.Hour
		var contested, ownHandle, ownKeys string
		if w.contested() {
			wait = time.Second
			contested = fmt.Sprintf("at least %d forged frames came in the last minute, so messages are marked as contested; "+
				"someone nearby has keys from an opened unit: see `aad suspect list`", contestedFailures)
		}
		if w.before(&w.ownHandleUntil) {
			wait = time.Second
			ownHandle = "a forged frame under this unit's own handle passed its checks; someone nearby has keys from opened units: see `aad suspect list`"
		}
		if w.ownKeys.Load() {
			ownKeys = "another unit is sending with this unit's keys, so one keystore is a copy; " +
				"run `aad vehicle revoke` and `aad vehicle rejoin` for this vehicle, then enrol each unit with an enrolment token of its own"
		}
		w.warnings.show("contested", contested)
		w.warnings.show("own_handle", ownHandle)
		w.warnings.show("own_keys", ownKeys)
	}
}
