// Package congestion is the adaptive congestion control of ETSI TS 102 687: from
// the channel's busy ratio it finds the share of time that one station may send.
// It has no clock. Its times are the caller's, and must not go backwards.
package congestion

import "time"

// SampleInterval is how often Observe must be given the busy ratio.
const SampleInterval = 100 * time.Millisecond

// DefaultTarget is the standard's target for the busy ratio.
const DefaultTarget = 0.68

// The standard's constants. It calls the share δ.
const (
	alpha                = 0.016
	beta                 = 0.0012
	minOffset, maxOffset = -0.00025, 0.0005
	minShare, maxShare   = 0.0006, 0.03
	minGap, maxGap       = 25 * time.Millisecond, time.Second
)

const (
	// The standard queues a frame until its turn, but obud refuses it, and the
	// application comes back at its own pace. Lateness of up to maxCredit after a refusal
	// counts towards the next gap, so that a 10 Hz application still gets its whole share.
	maxCredit = 100 * time.Millisecond

	// Reserve is the airtime that urgent frames may take out of turn. It refills at minShare.
	Reserve = 25 * time.Millisecond
)

// A Control is one station's state. It is not safe for concurrent use.
type Control struct {
	Target float64
	Burst  int // frames that may go back to back after a silence; the standard has 1

	share, smoothed float64
	first           float64 // of a pair of samples
	samples         uint64

	last, next time.Duration // when the last frame in turn went, and when the next is due
	gap        time.Duration // that the last one earned
	refused    bool          // since then
	repaid     time.Duration // when the reserve is full again
}

// New returns a Control with the standard's settings, as on an empty channel. So stations
// that start at different times still start equal.
func New(now time.Duration) *Control {
	return &Control{Target: DefaultTarget, Burst: 1, share: maxShare, last: now - maxGap, next: now - maxGap, gap: minGap}
}

// Observe takes the busy ratio of the SampleInterval that ended at now.
func (c *Control) Observe(now time.Duration, busy float64) {
	c.samples++
	if c.samples%2 == 1 {
		c.first = busy
		return
	}
	mean := (c.first + busy) / 2
	if c.samples == 2 {
		c.smoothed = mean
	}
	c.smoothed = (c.smoothed + mean) / 2
	old := c.share
	c.share = min(max((1-alpha)*old+min(max(beta*(c.Target-c.smoothed), minOffset), maxOffset), minShare), maxShare)
	if left := c.next - now; left > 0 && c.gap > minGap && c.gap < maxGap {
		c.next = now + min(time.Duration(float64(left)*old/c.share), time.Duration(c.Burst)*maxGap)
	}
}

// Gap returns how long a station waits after a frame with an airtime.
func (c *Control) Gap(airtime time.Duration) time.Duration {
	return min(max(time.Duration(float64(airtime)/c.share), minGap), maxGap)
}

func (c *Control) turn() time.Duration {
	if c.Burst > 1 {
		return c.next - time.Duration(c.Burst-1)*c.gap
	}
	return min(max(c.next, c.last+minGap), c.last+maxGap)
}

// Wait returns how long it is until a frame may go, or zero if it may go now.
func (c *Control) Wait(now time.Duration, urgent bool) time.Duration {
	wait := c.turn() - now
	if urgent {
		wait = min(wait, c.repaid-refill(Reserve)-now)
	}
	c.refused = c.refused || wait > 0
	return max(wait, 0)
}

// Sent charges a frame that Wait allowed.
func (c *Control) Sent(now, airtime time.Duration) {
	if now < c.turn() {
		c.repaid = max(c.repaid, now) + refill(airtime)
		return
	}
	from := now
	if c.next > now && c.Burst > 1 || c.refused && now-c.next <= maxCredit {
		from = c.next
	}
	c.gap = c.Gap(airtime)
	c.last, c.next, c.refused = now, from+c.gap, false
}

func refill(airtime time.Duration) time.Duration { return time.Duration(float64(airtime) / minShare) }
