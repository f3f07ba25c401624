package clock

import (
	"errors"
	"fmt"
	"math"
	"time"
)

const (
	// liveFor is how long a local source's last sample is compared with the others'.
	liveFor = time.Minute

	// A source that no other contradicts replaces the clock's time if it gives a
	// different one for long enough: briefly after the first fix, which a receiver
	// may correct when it learns the leap-second count, and otherwise for an hour.
	firstFixFor     = 20 * time.Minute
	firstFixPersist = 10 * time.Second
	settledPersist  = time.Hour
)

// A track is what the clock remembers of one source.
type track struct {
	last    interval
	refusal error // why last was not accepted
	fenced  bool  // last was ruled out by the authority or the floor, so it cannot oppose another source
	fault   error // why the source has given nothing since
	watched bool

	accepted run // its samples that the clock took
	rival    run // its samples since, that the clock did not
}

// A run is a series of samples that can all be true. It holds their
// intersection, which widens only by the drift allowance, so a source cannot
// creep away in steps that are each too small to notice.
type run struct {
	common, start interval
}

func (r run) admits(i interval) bool { return r.common.known && r.common.overlaps(i) }

func (r run) with(i interval) run {
	if !r.admits(i) {
		return run{common: i, start: i}
	}
	return run{common: r.common.intersect(i), start: r.start}
}

// pace is how fast the run has moved against the boot clock.
func (r run) pace() float64 {
	return math.Abs(float64(r.common.offset-r.start.offset)) / float64(max(r.common.at-r.start.at, 1))
}

func (t *track) live(now time.Duration) bool {
	return t.last.known && !t.fenced && now-t.last.at < liveFor
}

// independent reports whether two local sources count as two witnesses. Two
// receivers do not: they hear the same signals.
func independent(a, b Source) bool { return (a == Kernel) != (b == Kernel) }

// Observe offers the clock a sample. The error says why it was refused; the
// clock has recorded that for [Clock.Status], and the source should carry on.
func (c *Clock) Observe(s Sample) error {
	if !s.Source.valid() {
		return fmt.Errorf("unknown time %v", s.Source)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.observe(s)
}

func (c *Clock) observe(s Sample) error {
	t := &c.tracks[s.Source]
	t.watched = true
	claim, err := s.interval(c.boot())
	t.fault = err
	if err != nil {
		return err
	}
	if t.last.known && claim.at < t.last.at {
		return errors.New("its sample is older than its last")
	}
	if s.Source == Authority {
		c.vouch(claim)
	} else {
		t.refusal = c.weigh(s.Source, claim)
	}
	t.last = claim
	c.publish()
	return t.refusal
}

// vouch applies a sample from the authority, which is always accepted.
func (c *Clock) vouch(claim interval) {
	// A slow exchange does not displace a better one that it agrees with.
	if !c.anchor.known || !c.anchor.overlaps(claim) || claim.bound <= c.anchor.boundAt(claim.at) {
		c.anchor = claim
	}
	c.dismiss(errors.New("the authority has since given a different time"), func(t *track) bool {
		return !t.accepted.common.overlaps(c.anchor)
	})
	bound := c.anchor.boundAt(claim.at)
	if !c.tracks[c.leader].accepted.common.known || bound <= max(tick, c.estimate.boundAt(claim.at)) {
		c.estimate, c.leader = c.anchor, Authority
	}
	c.estimate = c.estimate.within(c.anchor)
	c.confirmed = max(c.confirmed, claim.at)
}

// dismiss marks as refused each accepted source for which wrong is true.
func (c *Clock) dismiss(why error, wrong func(*track) bool) {
	for _, source := range localSources {
		if t := &c.tracks[source]; t.accepted.common.known && wrong(t) {
			t.accepted, t.refusal = run{}, why
		}
	}
}

// weigh checks a local source's claim, and applies it if it passes.
func (c *Clock) weigh(source Source, claim interval) error {
	t := &c.tracks[source]
	if !t.live(claim.at) {
		t.rival = run{}
	}
	err := c.checkFence(claim)
	t.fenced = err != nil
	if t.fenced {
		return err
	}
	if err := c.checkAgreement(source, claim); err != nil {
		t.rival = t.rival.with(claim)
		if !c.overturns(source, claim) {
			return err
		}
		c.dismiss(fmt.Errorf("%v has since given a different time", source), func(t *track) bool {
			return !t.accepted.admits(claim)
		})
		if c.leader != Authority {
			c.estimate, c.leader = claim.within(c.anchor), source
		}
	}
	c.accept(source, claim)
	return nil
}

func (c *Clock) checkFence(claim interval) error {
	if c.anchor.known && !c.anchor.overlaps(claim) {
		return fmt.Errorf("it is %s the authority's time, which is good to ±%v",
			relative(claim.offset-c.anchor.offset), rounded(c.anchor.boundAt(claim.at)))
	}
	return c.checkFloor(claim, claim.at)
}

func (c *Clock) checkFloor(claim interval, now time.Duration) error {
	floor := c.floor
	if c.savedFloor.After(floor) {
		floor = c.savedFloor
	}
	if !c.anchor.known && timeAt(claim.offset+claim.boundAt(now), now).Before(floor) {
		return fmt.Errorf("it says %s, but %s is known to have passed",
			timeAt(claim.offset, now).Format(time.RFC3339), floor.UTC().Format(time.RFC3339))
	}
	return nil
}

// checkAgreement compares a claim with its source's earlier ones and with the other sources.
func (c *Clock) checkAgreement(source Source, claim interval) error {
	t := &c.tracks[source]
	member := t.accepted.common.known
	switch {
	case member && !t.accepted.admits(claim):
		return fmt.Errorf("it has moved to %s its own earlier time", relative(claim.offset-t.accepted.common.offset))
	case !member && c.estimate.known && !c.estimate.overlaps(claim):
		return fmt.Errorf("it is %s the clock", relative(claim.offset-c.estimate.offset))
	}
	for _, other := range localSources {
		o := &c.tracks[other]
		if other == source || !o.live(claim.at) || o.refusal != nil || o.last.overlaps(claim) {
			continue
		}
		// Two accepted sources have drifted apart. The boot clock breaks the tie.
		if member && t.accepted.with(claim).pace() < o.accepted.pace() {
			c.dismiss(fmt.Errorf("it has drifted away from %v", source), func(t *track) bool { return t == o })
			continue
		}
		t.accepted = run{}
		return fmt.Errorf("it is %s %v", relative(claim.offset-o.last.offset), other)
	}
	return nil
}

// overturns reports whether a claim that contradicts the clock should replace it.
func (c *Clock) overturns(source Source, claim interval) bool {
	opposed := false
	for _, other := range localSources {
		o := &c.tracks[other]
		switch {
		case other == source || !o.live(claim.at):
		case !o.last.overlaps(claim):
			opposed = opposed || o.refusal == nil
		case independent(source, other) && (o.refusal != nil || o.last.bound <= claim.bound):
			// An accepted source that is vaguer may just fit both times.
			return true
		}
	}
	persist := firstFixPersist
	if c.settled {
		persist = settledPersist
	}
	return !opposed && claim.at-c.tracks[source].rival.start.at >= persist
}

func (c *Clock) accept(source Source, claim interval) {
	t := &c.tracks[source]
	t.accepted, t.rival = t.accepted.with(claim), run{}
	c.confirmed = max(c.confirmed, claim.at)

	if c.first == 0 && claim.bound < time.Second {
		c.first = max(claim.at, 1)
	}
	c.settled = c.settled || c.first != 0 && claim.at-c.first >= firstFixFor
	for _, other := range localSources {
		if o := &c.tracks[other]; independent(source, other) && o.live(claim.at) && o.refusal == nil && max(o.last.bound, claim.bound) < time.Second {
			c.settled = true
		}
	}

	// The run's centre is steadier than one sample. Its width is not used as
	// the bound, which one bad sample could then make as small as it liked.
	claim.offset = t.accepted.common.offset
	bound := c.estimate.boundAt(claim.at)
	switch {
	case !c.estimate.known:
	case c.leader == Authority:
		if bound <= max(tick, claim.bound) {
			return
		}
	case c.tracks[c.leader].accepted.common.known && bound < claim.bound && c.estimate.overlaps(claim):
		return
	}
	c.estimate, c.leader = claim.within(c.anchor), source
}
