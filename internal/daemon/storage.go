package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/clock"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/keystore"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	storageInterval = 30 * time.Second
	// maxCheckTime is how long a check may wait for the disk before the status says so.
	maxCheckTime = 10 * time.Second
	// restoredFor is how long the status says that files were written back.
	restoredFor = time.Hour
	// maxKeyWait keeps a TPM that comes late from costing much more than its lateness.
	maxKeyWait = 5 * time.Second
)

// A storage looks after the keystore as a whole: it gets its key, converts it, and
// writes back what vanishes from it.
type storage struct {
	store    *keystore.Store
	sealers  keystore.Sealers
	clock    *clock.Clock
	interval time.Duration
	warnings *warnings
	locked   atomic.Bool // until the daemon has both the key and what the keystore holds

	checkBegan atomic.Int64 // on the boot clock; zero between checks

	mu            sync.Mutex // held through a check, and guards the rest
	restoredUntil time.Duration
	nextScrub     time.Duration
}

// describe adds to a status that is otherwise complete.
func (st *storage) describe(status *client.Status) {
	e := st.store.Encryption()
	status.Keystore = client.KeystoreStatus{Encrypted: e.Kind != "" || e.Locked != nil, Key: e.Kind, Locked: st.locked.Load(), Converting: e.Converting}
	if status.Keystore.Locked && status.State == client.NotEnrolled {
		status.State = client.KeystoreLocked
	}
	if began := time.Duration(st.checkBegan.Load()); began != 0 && st.clock.Boot()-began > maxCheckTime {
		st.warnings.show("enrolment_store", "the keystore's disk does not answer, so nothing new is stored; see the kernel's log")
	}
	texts, kinds := st.warnings.listWithKinds()
	status.Warnings, status.WarningKinds = append(status.Warnings, texts...), append(status.WarningKinds, kinds...)
}

// tendKeystore does the storage's work that belongs to no session, until ctx ends or stop is called.
func (d *Daemon) tendKeystore(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var loops sync.WaitGroup
	loops.Go(func() {
		for wait := minBackoff; d.storage.locked.Load() && sleep(ctx, wait, nil); wait = min(2*wait, maxKeyWait) {
			d.unlock(ctx)
		}
		d.storage.convert(ctx)
	})
	loops.Go(func() {
		for sleep(ctx, d.storage.interval, nil) {
			if d.session.Load() == nil {
				d.storage.check(nil, false)
			}
		}
	})
	return func() {
		cancel()
		loops.Wait()
	}
}

// unlock tries for the key, and then does what a start with the key would have.
func (d *Daemon) unlock(ctx context.Context) {
	err := d.store.Unlock(ctx, d.storage.sealers)
	d.changing.Lock()
	defer d.changing.Unlock()
	if ctx.Err() != nil {
		return
	}
	was := d.whyNoSession()
	if err == nil {
		err = d.loadLate()
	}
	if err == nil {
		d.storage.locked.Store(false)
		d.log.Info("the keystore's key has come")
		return
	}
	d.unreadable.Store(&err)
	if err.Error() != was.Error() {
		d.log.Warn(err.Error())
	}
}

// loadLate holds frames back until the restart guard is armed.
func (d *Daemon) loadLate() error {
	d.receiving.Lock()
	defer d.receiving.Unlock()
	err := d.load()
	if err == nil {
		err = d.begin()
	}
	if err != nil {
		d.session.Swap(nil).stop()
	}
	return err
}

// convert brings the keystore into line with the configuration, while it is in use.
func (st *storage) convert(ctx context.Context) {
	var retry backoff
	for wait := time.Duration(0); st.store.Encryption().Converting && sleep(ctx, wait, nil); {
		err := st.store.Convert(ctx, nil)
		if ctx.Err() != nil {
			return
		}
		st.warnings.set("keystore_conversion", "the keystore is not yet encrypted or decrypted as the configuration asks", err)
		if err == nil {
			st.warnings.log.Info("converted the keystore", "encrypted", st.sealers.Current != nil)
		}
		wait = retry.after(err)
	}
}

// watchFiles checks the keystore until ctx ends. It is a session's loop, so that
// it never writes back an enrolment that is being replaced.
func (s *session) watchFiles(ctx context.Context) {
	for sleep(ctx, min(s.storage.interval, s.params.Period), nil) {
		s.storage.check(s, false)
	}
}

// check writes back what has vanished, and has the rest fetched again. Once a day,
// and at a stop, it looks for damage too. s may be nil.
func (st *storage) check(s *session, stopping bool) {
	st.mu.Lock()
	defer st.mu.Unlock()
	restore, now := st.store.Restore, st.clock.Boot()
	st.checkBegan.Store(int64(now))
	if stopping || now >= st.nextScrub {
		restore, st.nextScrub = st.store.Scrub, now+scrubInterval
	}
	restored, err := restore()
	if s != nil && !errors.Is(err, keystore.ErrLocked) {
		credentials, credentialsErr := s.keys.writeBack()
		restored = slices.Concat(restored, credentials, s.blacklist.writeBack())
		if err == nil {
			err = credentialsErr
		}
	}
	st.checkBegan.Store(0)
	st.warnings.set("enrolment_store", "the keystore cannot be kept up to date, so a restart may lose the enrolment or what is newer", err)
	if len(restored) > 0 {
		st.restoredUntil = now + restoredFor
		st.warnings.set("keystore_restored", "files were missing from the keystore or damaged, and the daemon has written them back; "+
			"find the cause, and to erase a keystore stop obud first", fmt.Errorf("%s, and %d more", restored[0], len(restored)-1))
	} else if now >= st.restoredUntil {
		st.warnings.set("keystore_restored", "", nil)
	}
}

// writeBack stores the credentials that are only in memory, and gives up those whose
// files have gone, so that they are fetched again. It names what it wrote back.
func (k *keyring) writeBack() (restored []string, _ error) {
	k.mu.Lock()
	held := make([]pseudonym.Period, 0, len(k.held))
	for n, unsaved := range k.held {
		if unsaved == nil {
			held = append(held, n)
		}
	}
	k.mu.Unlock()
	stored, err := k.unit.Periods()
	if err != nil {
		return nil, err
	}
	gone := slices.DeleteFunc(held, func(n pseudonym.Period) bool {
		_, found := slices.BinarySearch(stored, n)
		return found
	})

	k.mu.Lock()
	ready, lost := *k.ready.Load(), 0
	for _, n := range gone {
		_, stillHeld := k.held[n] // or it has just been erased as spent
		if i := slices.IndexFunc(ready, func(r readyPeriod) bool { return r.keys.Period() == n }); stillHeld && i >= 0 {
			k.held[n], restored = ready[i].credential, append(restored, fmt.Sprint("the credential for period ", n))
		} else if stillHeld {
			delete(k.held, n)
			lost++
		}
	}
	k.mu.Unlock()
	if lost > 0 {
		k.lost(fmt.Errorf("the files of %d periods have been removed from the keystore", lost))
	}
	if err := k.save(); err != nil {
		return nil, err
	}
	return restored, nil
}

// writeBack stores the list anew if a file of it has gone, or the last write failed.
func (b *blacklist) writeBack() (restored []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	stored, err := b.disk.List()
	gone := err == nil && slices.ContainsFunc(b.records, func(n int64) bool { return !slices.Contains(stored, n) })
	// With no cursor the list is about to be fetched whole, and is written then.
	if gone || b.rewrite && b.cursor != (uplink.Cursor{}) {
		b.rewrite = true
		b.store(nil)
	}
	if gone && !b.rewrite {
		return []string{"the blacklist"}
	}
	return nil
}
