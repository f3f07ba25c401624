package clock

import "time"

// driftDivisor turns elapsed boot time into the error that it may add: 50 ppm.
const driftDivisor = 20_000

// An interval is a claim about Unix time minus boot time. That difference is
// constant but for drift, so claims made at different moments can be compared.
type interval struct {
	offset, bound time.Duration
	at            time.Duration // the boot time at which bound held
	known         bool
}

func timeAt(offset, boot time.Duration) time.Time {
	return time.Unix(0, int64(offset+boot)).UTC()
}

func (i interval) boundAt(now time.Duration) time.Duration {
	return i.bound + (now-i.at).Abs()/driftDivisor
}

// overlaps reports whether both claims can be true.
func (i interval) overlaps(j interval) bool {
	now := max(i.at, j.at)
	return (i.offset - j.offset).Abs() <= i.boundAt(now)+j.boundAt(now)
}

// intersect returns the overlap of two claims, or j if i is unknown.
func (i interval) intersect(j interval) interval {
	if !i.known {
		return j
	}
	now := max(i.at, j.at)
	low := max(i.offset-i.boundAt(now), j.offset-j.boundAt(now))
	high := min(i.offset+i.boundAt(now), j.offset+j.boundAt(now))
	half := (high - low + 1) / 2
	return interval{offset: low + half, bound: half, at: now, known: true}
}

// within moves the centre into fence, if there is one. If both claims are true,
// so is the result.
func (i interval) within(fence interval) interval {
	if fence.known {
		reach := fence.boundAt(max(i.at, fence.at))
		i.offset = min(max(i.offset, fence.offset-reach), fence.offset+reach)
	}
	return i
}
