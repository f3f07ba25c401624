package daemon

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	// relayGap is how long an entry rests after anyone in range has aired it.
	relayGap = 5 * time.Second
	// relayPatience is the longest that others' airings keep a unit quiet, so that
	// an insider who airs old entries cannot silence new ones.
	relayPatience = 30 * time.Second
	// newestEntries get every other airing, however long the list is.
	newestEntries = 16

	relayQueue           = 64  // heard entries that wait for their check
	relayChecksPerSecond = 100 // signatures
)

// A relay decides which blacklist entry to broadcast, and when. Vehicles in range
// of each other share one budget, because each counts what it hears as spent.
// Its times are on the boot clock.
type relay struct {
	wake  bell
	heard chan heardEntry

	mu       sync.Mutex
	entries  []*pseudonym.Entry // in the order learned
	aired    map[pseudonym.EntryID]time.Duration
	free     time.Duration // when the budget has paid for all that was aired
	lastSent time.Duration
	turn     bool // whether the newest entries have the next airing
}

func newRelay() relay {
	return relay{wake: newBell(), heard: make(chan heardEntry, relayQueue), aired: map[pseudonym.EntryID]time.Duration{}}
}

func (r *relay) learn(entries []*pseudonym.Entry) {
	if len(entries) == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.entries = append(r.entries, entries...)
	r.wake.ring()
}

func (r *relay) forget(before pseudonym.Period) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.entries = slices.DeleteFunc(r.entries, func(e *pseudonym.Entry) bool { return e.Last() < before })
}

// spend charges an airing to the budget, this unit's or another's.
func (r *relay) spend(cost, now time.Duration, own bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if own {
		r.lastSent, r.turn = now, !r.turn
	}
	r.free = min(max(r.free, now), r.lastSent+relayPatience-cost) + cost
	if own {
		r.free = max(r.free, now+cost)
	}
}

// rest keeps an entry off the air for relayGap.
func (r *relay) rest(e *pseudonym.Entry, now time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, at := range r.aired {
		if now-at >= relayGap {
			delete(r.aired, id)
		}
	}
	r.aired[e.ID()] = now
}

// next returns the entry to air now, or else how long to wait.
func (r *relay) next(now time.Duration) (*pseudonym.Entry, time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.lastSent == 0 {
		r.lastSent = now
	}
	switch {
	case len(r.entries) == 0:
		return nil, time.Hour
	case now < r.free:
		return nil, r.free - now
	}
	pools := [2][]*pseudonym.Entry{r.entries, r.entries[max(0, len(r.entries)-newestEntries):]}
	if r.turn {
		pools[0], pools[1] = pools[1], pools[0]
	}
	wait := relayGap
	for _, pool := range pools {
		start := rand.N(len(pool))
		for i := range pool {
			e := pool[(start+i)%len(pool)]
			at, aired := r.aired[e.ID()]
			if !aired || now-at >= relayGap {
				return e, 0
			}
			wait = min(wait, at+relayGap-now)
		}
	}
	return nil, wait
}

// relayCost is the time that the budget takes to pay for one airing of an entry.
func (s *session) relayCost(encoded []byte) time.Duration {
	size := s.controlFrameSize(len(encoded))
	return time.Duration(size) * time.Second / time.Duration(max(1, s.settings.Load().RelayBudget))
}

func (s *session) relayBlacklist(ctx context.Context) {
	for wait := time.Duration(0); sleep(ctx, wait, s.relay.wake); {
		// Neighbours wake together. After a random pause, the first to speak
		// quiets the rest.
		if !sleep(ctx, rand.N(500*time.Millisecond), nil) {
			return
		}
		if wait = time.Hour; s.settings.Load().RelayBudget == 0 || s.revoked.Load() {
			continue
		}
		var e *pseudonym.Entry
		if e, wait = s.relay.next(s.clock.Boot()); e == nil {
			continue
		}
		encoded, _ := e.MarshalBinary()
		if s.sendControl(blacklistKind, 0, func(pseudonym.Tick, pseudonym.Nonce) []byte { return encoded }) == nil {
			s.counts.relayed.Add(1)
		}
		s.relay.spend(s.relayCost(encoded), s.clock.Boot(), true)
		s.relay.rest(e, s.clock.Boot())
	}
}

// A heardEntry is an unchecked entry, with a copy of the frame that brought it.
type heardEntry struct {
	*pseudonym.Entry
	frame frame.Frame
}

// hearEntry runs on the receive path, so it leaves the signature to hearRelays.
func (s *session) hearEntry(f *frame.Frame, body []byte) {
	e, err := s.params.ParseEntry(body)
	if err != nil {
		s.counts.rejected.Add(1) // and not reported, since it may be of a later version
		return
	}
	select {
	case s.relay.heard <- heardEntry{e, frame.Frame{PSID: f.PSID, Data: bytes.Clone(f.Data), Message: pseudonym.Message{Eno: f.Eno}}}:
	default: // it will be aired again
	}
}

func (s *session) hearRelays(ctx context.Context) {
	checks := rate.NewLimiter(relayChecksPerSecond, relayChecksPerSecond)
	for checks.Wait(ctx) == nil {
		select {
		case <-ctx.Done():
		case heard := <-s.relay.heard:
			e := heard.Entry
			// Most airings are of entries that are held. Those are not learned again,
			// so their signatures need no check.
			held := s.holds(e)
			if !held && !e.SignedBy(s.unit.Identity.Authority()) {
				s.counts.rejected.Add(1)
				s.reportAutomatically(&heard.frame, "false entry")
				continue
			}
			if first, _, ok := s.vouchedPeriods(); ok && e.Last() < first {
				continue
			}
			encoded, _ := e.MarshalBinary()
			s.relay.spend(s.relayCost(encoded), s.clock.Boot(), false)
			// News gets no rest: vehicles beyond the sender's range have yet to hear it.
			if held {
				s.relay.rest(e, s.clock.Boot())
			} else if added, _ := s.learn([]*pseudonym.Entry{e}, nil); added > 0 {
				s.counts.learned.Add(1)
			}
		}
	}
}
