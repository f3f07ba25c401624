package pseudonym

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestValidateNamesWhatIsOutOfRange(t *testing.T) {
	const ms, s = time.Millisecond, time.Second
	times := func(step, period, window, freshness time.Duration) func(*Params) {
		return func(p *Params) { p.Step, p.Period, p.Window, p.Freshness = step, period, window, freshness }
	}
	shape := func(u, b, dx, dy int) func(*Params) {
		return func(p *Params) { p.Classes, p.ClassPrimes, p.DegreeX, p.DegreeY = u, b, dx, dy }
	}
	for i, c := range []struct {
		change func(*Params)
		want   string // empty if valid
	}{
		{func(*Params) {}, ""},
		{func(p *Params) { p.Profile = 0 }, "profile"},
		{func(p *Params) { p.Profile = Compact + 1 }, "profile"},
		{times(s, s, 2*s, 500*ms), ""},
		{times(s, time.Hour, 31*day, 10*s), ""},
		{times(day, day, 2*day, s), ""},
		{times(s, s, 10000*s, s), ""},
		{times(0, s, 2*s, s), "step is"},
		{times(900*ms, 9*s, time.Hour, s), "step is"},
		{times(1250*ms, 5*s, time.Hour, s), "step is"},
		{times(s, 0, 2*s, s), "period is"},
		{times(10*s, 15*s, time.Hour, s), "whole steps"},
		{times(s, 2*time.Hour, day, s), "whole steps"},
		{times(s, 7*s, time.Hour, s), "divide 24h"},
		{times(day, 2*day, 4*day, s), "divide 24h"},
		{times(s, 10*s, 19*s, s), "from 20s"},
		{times(s, s, 10001*s, s), "window is"},
		{times(s, time.Hour, 31*day+s, s), "window is"},
		{times(s, s, 2*s+ms, s), "window is"},
		{times(s, s, math.MinInt64, s), "window is"},
		{times(s, s, 2*s, 400*ms), "freshness is"},
		{times(s, s, 2*s, 550*ms), "freshness is"},
		{times(s, s, 2*s, 1100*ms), "freshness is"},
		{times(s, time.Hour, day, 10100*ms), "freshness is"},
		{func(p *Params) { p.Threshold = 8 }, ""},
		{func(p *Params) { p.Threshold = 32 }, ""},
		{func(p *Params) { p.Threshold = 7 }, "threshold is 7; it must be from 8 to 32"},
		{func(p *Params) { p.Threshold = 33 }, "threshold"},
		{func(p *Params) { p.Threshold = -8 }, "threshold"},
		{shape(8, 1, 1, 1), ""},
		{shape(2, 16, 8, 8), ""},
		{shape(7, 1, 3, 4), "from 8 to 32"},
		{shape(3, 11, 3, 4), "from 8 to 32"},
		{shape(-4, -2, 3, 4), "from 8 to 32"},
		{shape(math.MaxInt/2+5, 4, 3, 4), "from 8 to 32"}, // the product wraps to 16
		{shape(1, 8, 3, 4), "at least 2 classes"},
		{shape(4, 2, 0, 4), "degrees"},
		{shape(4, 2, 3, 9), "degrees"},
	} {
		p := DefaultParams()
		c.change(&p)
		err := p.Validate()
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("case %d: got %v, want %q", i, err, c.want)
		}
		if r := newReader("parameters", p.encode(), newestFormat); err == nil && (r.params() != p || r.Finish() != nil) {
			t.Errorf("case %d does not survive its encoding", i)
		}
	}
	if _, err := NewIssuer(Params{}, strings.NewReader("")); err == nil || !strings.Contains(err.Error(), "profile") {
		t.Errorf("NewIssuer with no parameters: got %v", err)
	}
}

func TestProfilesHaveTheirNamesAndSizes(t *testing.T) {
	for name, size := range map[string]int{"basic": 295, "BOUND": 295, " Guarded\r\n": 339, "compact": 83} {
		p := DefaultParams()
		p.Profile = testutil.Must(ParseProfile(name))
		if p.Overhead() != size || p.Profile.String() != strings.ToLower(strings.TrimSpace(name)) {
			t.Errorf("%q is %s, with a trailer of %d bytes", name, p.Profile, p.Overhead())
		}
	}
	if _, err := ParseProfile("fast"); err == nil || !strings.Contains(err.Error(), "guarded") {
		t.Errorf("got %v, want the choices named", err)
	}
}

func TestVersionIsOneUnlessChosen(t *testing.T) {
	one := DefaultParams()
	two := testutil.Must(one.WithVersion(2, DefaultThreshold))
	if one.Version() != 1 || (Params{}).Version() != 1 || two.Version() != 2 || testutil.Must(two.WithVersion(1, 99)) != one {
		t.Errorf("got %+v and %+v", one, two)
	}
	for threshold, size := range map[int]int{8: 339, 9: 343, 32: 435} {
		if got := testutil.Must(one.WithVersion(2, threshold)).Overhead(); got != size {
			t.Errorf("at threshold %d the trailer has %d bytes, want %d", threshold, got, size)
		}
	}
	testutil.WantText(t, testutil.Err(one.WithVersion(3, 8)), "use 1 or 2")
	testutil.WantText(t, testutil.Err(one.WithVersion(0, 8)), "use 1 or 2")
	testutil.WantText(t, testutil.Err(one.WithVersion(2, 0)), "from 8 to 32")
}

func TestLivePeriods(t *testing.T) {
	p := DefaultParams()
	n := p.PeriodOf(midnight)
	for now, want := range map[Tick][2]Period{midnight - 1: {n - 1, n + 2015}, midnight + 19: {n - 1, n + 2016}, midnight + 20: {n, n + 2016}} {
		if first, last := p.Live(now); [2]Period{first, last} != want {
			t.Errorf("at midnight%+d: got %d to %d, want %v", now-midnight, first, last, want)
		}
	}
	if moment := midnight.Time(); TickAt(moment.Add(99*time.Millisecond)) != midnight || TickAt(moment.Add(-1)) != midnight-1 {
		t.Error("a tick does not hold exactly its 100 ms")
	}
}
