package congestion

import (
	"math"
	"testing"
	"time"
)

const (
	guarded = 824 * time.Microsecond // with a payload of 200 bytes
	ms      = time.Millisecond
)

func TestEachUpdateFollowsTheStandard(t *testing.T) {
	c := New(0)
	c.share = 0.0153
	for i, step := range []struct{ a, b, share float64 }{
		{0.4, 0.6, 0.984*0.0153 + 0.0012*0.18}, // the first mean is not smoothed
		{1, 1, 0.984*0.0152712 + 0.0012*-0.07},
		{1, 1, 0.984*0.0149428608 + 0.0012*-0.195},
		{1, 1, 0.984*0.0144697750272 - 0.00025}, // the offset's lower limit
		{0, 0, 0.984*0.0139882586267648 + 0.0012*0.21125},
		{0, 0, 0.984*0.0140179464887366 + 0.0005}, // and its upper
	} {
		c.Observe(0, step.a)
		c.Observe(0, step.b)
		if math.Abs(c.share-step.share) > 1e-12 {
			t.Fatalf("after update %d the share is %v, want %v", i, c.share, step.share)
		}
	}
	for busy, want := range map[float64]float64{0: 0.03, 1: 0.0006} {
		for range 2000 {
			c.Observe(0, busy)
		}
		if c.share != want {
			t.Errorf("at a busy ratio of %v the share ends at %v, want %v", busy, c.share, want)
		}
	}
}

func TestSaturatedStationsSettleAtTheClosedForm(t *testing.T) {
	for _, n := range []float64{30, 100, 250, 1000} {
		c := New(0)
		for range 4000 {
			c.Observe(0, min(1, n*c.share))
		}
		if want := 0.000816 / (0.016 + 0.0012*n); math.Abs(c.share/want-1) > 0.001 {
			t.Errorf("%v stations settle at %v, want %v", n, c.share, want)
		}
	}
}

func TestTheGapIsAirtimeOverShareWithinItsLimits(t *testing.T) {
	for _, c := range []struct {
		share         float64
		airtime, want time.Duration
	}{{0.004, guarded, 206 * ms}, {0.03, 480 * time.Microsecond, 25 * ms}, {0.0006, guarded, time.Second}} {
		control := New(0)
		control.share = c.share
		control.Sent(0, c.airtime)
		if got := control.Wait(0, false); got != c.want || control.Wait(c.want-1, false) != 1 || control.Wait(c.want, false) != 0 {
			t.Errorf("%+v: the wait is %v", c, got)
		}
	}
}

func TestAChangeOfShareScalesWhatIsLeftOfTheWait(t *testing.T) {
	c := New(0)
	c.share = 0.002
	c.Sent(0, guarded)
	c.Observe(100*ms, 0)
	c.Observe(200*ms, 0)
	if got, want := c.Wait(200*ms, false), time.Duration(float64(212*ms)*0.002/c.share); (got - want).Abs() > time.Microsecond {
		t.Errorf("the wait is %v, want %v", got, want)
	}
}

// sentIn counts the frames that go out in a minute when an application tries at an interval.
func sentIn(c *Control, interval time.Duration, urgent bool) (n int) {
	for now := time.Duration(0); now < time.Minute; now += interval {
		if c.Wait(now, urgent) == 0 {
			c.Sent(now, guarded)
			n++
		}
	}
	return n
}

func TestNoPaceOrBurstGetsMoreOrLessThanTheShare(t *testing.T) {
	for _, burst := range []int{1, 4} {
		for _, interval := range []time.Duration{ms, 30 * ms, 100 * ms} {
			c := New(0)
			c.share, c.Burst = 0.0033, burst
			if got := sentIn(c, interval, false); got < 240 || got > 240+burst {
				t.Errorf("burst %d, every %v: %d frames, want 240", burst, interval, got)
			}
		}
	}
}

func TestABurstGoesBackToBack(t *testing.T) {
	c := New(0)
	c.Burst = 3
	n := 0
	for ; c.Wait(0, false) == 0; n++ {
		c.Sent(0, guarded)
	}
	if n != 3 {
		t.Errorf("%d frames at once, want 3", n)
	}
}

func TestUrgentFramesHaveABoundedReserve(t *testing.T) {
	c := New(0)
	c.share = 0.0033
	for now := time.Duration(0); now < 5*time.Second; now += 100 * ms {
		if wait := c.Wait(now, true); wait != 0 {
			t.Fatalf("%v into hard braking, the wait is %v", now, wait)
		}
		c.Sent(now, guarded)
	}

	c = New(0)
	c.share = 0.0033
	const inTurn, reserve, refilled = 240, 30, 44
	if got := sentIn(c, ms, true); got < inTurn+reserve || got > inTurn+reserve+refilled+2 {
		t.Errorf("an application that calls everything urgent sent %d frames in a minute", got)
	}
}
