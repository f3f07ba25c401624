// Package clock keeps the V2V clock: an offset on the kernel's boot clock, with
// an error bound and a named state. It never sets the system clock, and a step
// of the system clock does not move it.
//
// Sources hand their samples to [Clock.Observe]. The authority defines the
// fleet's time and is always believed. The others are believed only inside the
// interval that it last vouched for, and only while they keep pace with the
// boot clock and with each other. docs/time.md has the rules in full.
package clock

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// tick is the unit of the time in a frame, and latency is the allowance
	// for a frame's way from sealing to verifying.
	tick    = 100 * time.Millisecond
	latency = 100 * time.Millisecond

	// holdoverAfter is how long an accepted sample keeps the clock Synchronised.
	holdoverAfter = 15 * time.Minute
)

// State says how a reading was confirmed. [Reading.Fits], not the state, says
// whether the reading is good enough to use.
type State string

const (
	Unsynchronised State = "unsynchronised" // no source has given a time
	Synchronised   State = "synchronised"   // a source confirmed the time in the last 15 minutes
	Holdover       State = "holdover"       // none did, and the boot clock carries the time
	Disputed       State = "disputed"       // the clock has a time, and a source contradicts it
)

// A Reading says that the true time is within Bound of Time. Both are zero when
// the state is Unsynchronised. Time goes backwards when a source corrects it.
type Reading struct {
	Time  time.Time
	Bound time.Duration
	State State
}

// Fits reports whether two units with clocks this good would find each other's
// frames fresh: twice the bound, a tick and the latency fit in the window.
func (r Reading) Fits(freshness time.Duration) bool {
	return !r.Time.IsZero() && r.Bound <= allowedBound(freshness)
}

func allowedBound(freshness time.Duration) time.Duration {
	return (freshness - tick - latency) / 2
}

// Config replaces the machine's clock in tests and simulations. The zero value
// is right for a real unit.
type Config struct {
	// Boot returns the time since boot, suspend included. It must be safe for
	// concurrent use and never go backwards. The default, CLOCK_BOOTTIME, does
	// not work inside a testing/synctest bubble.
	Boot func() time.Duration
	// BootID tells one run of Boot from another. The default is the kernel's.
	BootID string
}

// A Clock is safe for concurrent use. It starts no goroutine.
type Clock struct {
	boot   func() time.Duration
	bootID string
	view   atomic.Pointer[view] // nil until there is a time

	mu         sync.Mutex
	floor      time.Time
	savedFloor time.Time // the authority's time in an earlier boot
	anchor     interval  // what the authority vouched for
	estimate   interval
	leader     Source        // where the estimate came from
	confirmed  time.Duration // boot time of the last accepted sample
	first      time.Duration // boot time of the first from a local source with a bound under 1 s, or 0
	settled    bool          // the time is no longer taken for a first fix
	tracks     [numSources]track
}

// view is the part of a Clock that readers see without the lock.
type view struct {
	estimate, anchor           interval
	holdoverFrom, disputedTill time.Duration
}

// New returns an Unsynchronised clock.
func New(cfg Config) *Clock {
	c := &Clock{boot: cfg.Boot, bootID: cfg.BootID}
	if c.boot == nil {
		c.boot = newBootClock(wallAndMonotonic(), kernelBootTime).now
	}
	if c.bootID == "" {
		c.bootID = kernelBootID()
	}
	return c
}

// Boot reads the boot clock, on which samples and exchanges are stamped.
func (c *Clock) Boot() time.Duration { return c.boot() }

// BootID tells this run of the boot clock from others. It is empty if unknown.
func (c *Clock) BootID() string { return c.bootID }

// Now reads the clock. It takes no lock and does not allocate.
func (c *Clock) Now() Reading {
	v := c.view.Load()
	return v.read(c.boot())
}

func (v *view) read(now time.Duration) Reading {
	if v == nil {
		return Reading{State: Unsynchronised}
	}
	r := Reading{Time: timeAt(v.estimate.offset, now), Bound: v.estimate.boundAt(now), State: Synchronised}
	switch {
	case now < v.disputedTill:
		r.State = Disputed
	case now >= v.holdoverFrom:
		r.State = Holdover
	}
	return r
}

// Vouched returns the earliest that the time can be, going by the authority and
// the boot clock alone, or false if the authority has not spoken in this boot.
// No other source moves it, so it is the time by which to erase things.
func (c *Clock) Vouched() (time.Time, bool) {
	v := c.view.Load()
	if v == nil || !v.anchor.known {
		return time.Time{}, false
	}
	now := c.boot()
	return timeAt(v.anchor.offset-v.anchor.boundAt(now), now), true
}

// SetFloor gives a time that is known to have passed, such as the start of the
// oldest credential, in place of any earlier floor. No source is believed below
// it, except that the authority's word overrides it: a floor that is wrong must
// not lock a unit out.
func (c *Clock) SetFloor(floor time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.floor = floor
	c.enforceFloor()
}

// enforceFloor forgets a time that was accepted before the floor was known.
func (c *Clock) enforceFloor() {
	now := c.boot()
	if !c.estimate.known {
		return
	}
	if err := c.checkFloor(c.estimate, now); err != nil {
		c.dismiss(err, func(*track) bool { return true })
		c.estimate, c.first, c.settled = interval{}, 0, false
		c.publish()
	}
}

func (c *Clock) publish() {
	if !c.estimate.known {
		c.view.Store(nil)
		return
	}
	v := &view{estimate: c.estimate, anchor: c.anchor, holdoverFrom: c.confirmed + holdoverAfter}
	for _, source := range localSources {
		if t := &c.tracks[source]; t.refusal != nil {
			v.disputedTill = max(v.disputedTill, t.last.at+liveFor)
		}
	}
	c.view.Store(v)
}
