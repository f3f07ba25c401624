package server

import (
	"cmp"
	"context"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/internal/version"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	// A vehicle is online during a request, and for absence after it. That covers a
	// cut and its reconnection, which then cost no write.
	absence = 15 * time.Second
	// muteAfter is how long a run polls without telling before what an earlier run told is dropped.
	muteAfter = 2 * time.Minute

	// In poll intervals, which are 500 ms: how often news is written, how often the
	// replica says that it is alive if it has no news, and for how long that holds.
	flushPolls, beatPolls, leasePolls = 2, 10, 40

	recordBatch = 256 // vehicles in one transaction, so that others get their turn

	// A vehicle may tell 60 times at once, and then once a second.
	tellBurst = time.Minute
)

// presence knows which vehicles are at this replica. Requests change only its memory;
// the database gets arrivals, departures and what units tell, in batches.
type presence struct {
	store    *store.Store
	complain func(message string, args ...any)
	rate     limiter[uint32]

	mu       sync.Mutex
	visitors map[uint32]*visitor

	// Only watch uses these.
	self     store.Replica
	drops    map[string]uint64 // told, but not yet in the samples
	reapFrom time.Time
	expired  time.Time // when old samples were last removed
}

// A visitor is a vehicle that is online here, or whose going is still to be written.
type visitor struct {
	generation uint32
	requests   int       // in progress
	seen       time.Time // its last sign of life
	ended      time.Time // its last request
	announced  bool      // the database has it online here

	health *uplink.Health // not yet written
	told   time.Time

	run      uplink.Mark // that its polls name
	runSince time.Time   // zero unless run has yet to tell
	polled   bool
	teller   uplink.Mark // the run that last told
}

func newPresence(db *store.Store, complain func(string, ...any)) *presence {
	host, _ := os.Hostname()
	return &presence{store: db, complain: complain, visitors: map[uint32]*visitor{}, drops: map[string]uint64{},
		self: store.Replica{ID: 1 + rand.Int64N(1<<62), Name: cmp.Or(host, "unknown"), Version: version.String()}}
}

// enter notes the start of a vehicle's request, and returns what notes its end.
func (p *presence) enter(c *call) (leave func()) {
	if c.vehicle.Key == nil {
		return func() {}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	v := p.visitors[c.vehicle.Number]
	if v == nil || v.generation != c.vehicle.Generation {
		v = &visitor{generation: c.vehicle.Generation}
		p.visitors[c.vehicle.Number] = v
	}
	v.seen, v.ended = c.received, c.received
	switch c.path {
	case uplink.PathMemberships: // a longer poll, which would hide a loss of power for longer
		return func() {}
	case uplink.PathBlacklist:
		if run, _, stamped := uplink.StampedRun(c.header); !v.polled || stamped && run != v.run {
			v.polled, v.run, v.runSince = true, run, c.received
		}
	}
	v.requests++
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		v.requests--
		v.ended = time.Now()
		if c.lasting.Err() != nil { // it was there to close the connection, or we are stopping
			v.seen = v.ended
		}
	}
}

// tell takes a unit's health.
func (p *presence) tell(c *call) ([]byte, error) {
	var h uplink.Health
	if err := h.UnmarshalBinary(c.body); err != nil {
		return nil, uplink.ErrBadRequest.Saying("bad health: %v", err)
	}
	if wait := p.rate.take(c.vehicle.Number, 1, 1, tellBurst); wait > 0 {
		return nil, uplink.ErrRateLimited.After(wait)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if v := p.visitors[c.vehicle.Number]; v != nil && v.generation == c.vehicle.Generation {
		v.health, v.told, v.teller = &h, c.received, h.Run
	}
	return nil, nil
}

// mute reports whether the run that polls is never going to tell.
func (v *visitor) mute(now time.Time) bool {
	switch none := (uplink.Mark{}); {
	case v.runSince.IsZero():
		return false
	case v.run == none: // a unit from before runs had names
		return v.told.IsZero()
	}
	return v.teller != v.run && now.Sub(v.runSince) >= muteAfter
}

// news returns what the database does not know yet.
func (p *presence) news(now time.Time) (sightings []store.Sighting) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for number, v := range p.visitors {
		s := store.Sighting{Vehicle: number, Generation: v.generation, Online: v.requests > 0 || now.Sub(v.ended) < absence, Seen: v.seen, Health: v.health, Told: v.told}
		if v.health == nil && v.mute(now) {
			s.Mute = new(v.run)
		}
		if !s.Online || !v.announced || s.Health != nil || s.Mute != nil {
			sightings = append(sightings, s)
		}
	}
	return sightings
}

// recorded notes that the database has taken sightings.
func (p *presence) recorded(sightings []store.Sighting) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range sightings {
		v := p.visitors[s.Vehicle]
		if v.generation != s.Generation {
			continue
		}
		v.announced = s.Online
		if v.health == s.Health {
			v.health = nil
		}
		if s.Mute != nil && *s.Mute == v.run {
			v.runSince = time.Time{}
		}
		if !s.Online && v.requests == 0 && v.seen.Equal(s.Seen) {
			delete(p.visitors, s.Vehicle)
		}
	}
}

// watch keeps the database informed until ctx ends, and then says that this replica has gone.
func (p *presence) watch(ctx context.Context, poll time.Duration) {
	p.self.Started = time.Now()
	every(ctx, flushPolls*poll, time.Minute, nil, func(ctx context.Context) {
		if err := p.flush(ctx, poll); err != nil {
			p.complain("cannot record which vehicles are online", "error", err)
		}
	})
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), quickTimeout)
	defer cancel()
	// If this fails, the lease runs out instead.
	_ = p.store.Update(last, func(tx *store.Tx) error {
		now := time.Now()
		p.self.Seen, p.self.Expires = now, now
		if _, err := tx.Fleet().Beat(last, p.self); err != nil {
			return err
		}
		news := p.news(now)
		_, err := tx.Fleet().Record(last, p.self.ID, news[:min(len(news), recordBatch)])
		return err
	})
}

func (p *presence) flush(ctx context.Context, poll time.Duration) error {
	if err := p.beat(ctx, poll); err != nil {
		return err
	}
	for batch := range slices.Chunk(p.news(time.Now()), recordBatch) {
		var drops map[string]uint64
		err := p.store.Update(ctx, func(tx *store.Tx) (err error) {
			drops, err = tx.Fleet().Record(ctx, p.self.ID, batch)
			return err
		})
		if err != nil {
			return err
		}
		p.recorded(batch)
		for reason, n := range drops {
			if !slices.Contains(frame.Reasons, pseudonym.Reason(reason)) {
				reason = "other" // so that no unit can add series
			}
			p.drops[reason] += n
		}
		if err := p.beat(ctx, poll); err != nil {
			return err
		}
	}
	return nil
}

// beat renews the lease if that is due, samples the fleet, and clears up after
// replicas that have stopped.
func (p *presence) beat(ctx context.Context, poll time.Duration) error {
	now := time.Now()
	if now.Sub(p.self.Seen) < beatPolls*poll-poll {
		return nil
	}
	self, expire := p.self, now.Sub(p.expired) >= 10*time.Minute
	var fresh, more bool
	err := p.store.Update(ctx, func(tx *store.Tx) (err error) {
		now = time.Now() // the lock may have been long in coming
		if !self.Expires.IsZero() && now.After(self.Expires) {
			p.reapFrom = now.Add(leasePolls * poll) // what held us up may have held up the others
		}
		self.Seen, self.Expires = now, now.Add(leasePolls*poll)
		fleet := tx.Fleet()
		if fresh, err = fleet.Beat(ctx, self); err != nil {
			return err
		}
		if fresh {
			p.forgetAnnouncements()
		}
		if !now.Before(p.reapFrom) {
			if more, err = fleet.Reap(ctx, now, recordBatch); err != nil {
				return err
			}
		}
		if expire {
			if err := fleet.ExpireSamples(ctx, now); err != nil {
				return err
			}
		}
		online, err := fleet.Online(ctx, now)
		if err != nil {
			return err
		}
		return fleet.Sample(ctx, now, online, p.drops)
	})
	if err != nil {
		return err
	}
	p.self = self
	clear(p.drops)
	if expire {
		p.expired = now
	}
	for more && err == nil && time.Since(now) < flushPolls*poll {
		err = p.store.Update(ctx, func(tx *store.Tx) (err error) {
			more, err = tx.Fleet().Reap(ctx, now, recordBatch)
			return err
		})
	}
	return err
}

func (p *presence) forgetAnnouncements() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, v := range p.visitors {
		v.announced = false
	}
}

// directing makes a poll's answer carry the authority's addresses, on each new
// connection and whenever they change.
func directing(addresses func() []string, poll func(*call) ([]byte, error)) func(*call) ([]byte, error) {
	return func(c *call) ([]byte, error) {
		page, err := poll(c)
		if list := addresses(); err == nil && !slices.Equal(list, c.conn.directed) {
			c.conn.directed = list
			uplink.Direct(c.answer, list)
		}
		return page, err
	}
}
