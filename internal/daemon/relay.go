package daemon

import (
	"context"
	"crypto/ed25519"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/uplink"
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
)

// A relay decides which blacklist entry to broadcast, and when. Vehicles in range
// of each other share one budget, because each counts what it hears as spent.
// Its times are on the boot clock.
type relay struct {
	list      *entryList
	params    pseudonym.Params
	authority ed25519.PublicKey
	clock     fleetClock
	revoked   *revocation
	counts    *relayCounts
	budget    func() int // bytes a second
	send      func(controlKind, bodyBuilder) error
	learn     func([]*pseudonym.Entry, *uplink.Cursor) (added int, fitted bool)
	report    func(*frame.Frame, pseudonym.Reason)
	wake      bell
	inbox     relayInbox

	mu       sync.Mutex
	aired    map[pseudonym.EntryID]time.Duration
	swept    time.Duration
	free     time.Duration // when the budget has paid for all that was aired
	lastSent time.Duration
	turn     bool // whether the newest entries have the next airing
}

type relayCounts struct{ relayed, learned, rejected atomic.Uint64 }

func (r *relay) init() {
	r.aired = map[pseudonym.EntryID]time.Duration{}
	r.inbox.init()
}

func (r *relay) run(ctx context.Context) { together(ctx, r.broadcast, r.checkHeard) }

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
	if now-r.swept >= relayGap {
		maps.DeleteFunc(r.aired, func(_ pseudonym.EntryID, at time.Duration) bool { return now-at >= relayGap })
		r.swept = now
	}
	r.aired[e.ID()] = now
}

// next returns the entry to air now, or else how long to wait.
func (r *relay) next(now time.Duration) (*pseudonym.Entry, time.Duration) {
	entries := r.list.all()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.lastSent == 0 {
		r.lastSent = now
	}
	switch {
	case len(entries) == 0:
		return nil, time.Hour
	case now < r.free:
		return nil, r.free - now
	}
	pools := [2][]*pseudonym.Entry{entries, entries[max(0, len(entries)-newestEntries):]}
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

// cost is the time that the budget takes to pay for one airing of an entry.
func (r *relay) cost(encoded []byte) time.Duration {
	size := controlFrameSize(r.params, len(encoded))
	return time.Duration(size) * time.Second / time.Duration(max(1, r.budget()))
}

func (r *relay) broadcast(ctx context.Context) {
	for wait := time.Duration(0); sleep(ctx, wait, r.wake); {
		// Neighbours wake together. After a random pause, the first to speak
		// quiets the rest.
		if !sleep(ctx, rand.N(500*time.Millisecond), nil) {
			return
		}
		wait = time.Hour
		if r.budget() == 0 || r.revoked.known() {
			continue
		}
		var e *pseudonym.Entry
		if e, wait = r.next(r.clock.Boot()); e == nil {
			continue
		}
		encoded, _ := e.MarshalBinary()
		if r.send(blacklistKind, func(pseudonym.Tick, pseudonym.Nonce) []byte { return encoded }) == nil {
			r.counts.relayed.Add(1)
		}
		r.spend(r.cost(encoded), r.clock.Boot(), true)
		r.rest(e, r.clock.Boot())
	}
}
