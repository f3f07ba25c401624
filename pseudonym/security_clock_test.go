package pseudonym

import (
	"math/rand/v2"
	"testing"
	"time"
)

// clockGame has two senders, of which the second's clock is 400 ms ahead. An
// observer learns how arrival time less the tick that it reads is spread for each,
// and then says which sent a new frame.
func clockGame(f *fleet, arrival func() Tick, read func(data []byte) Tick) func(i int) bool {
	senders, length := [2]*unit{f.enrol(), f.enrol()}, ticks(f.params.Period)
	observe := func(sender int) Tick {
		now := arrival()
		return ((now-read(senders[sender].seal(nil, now+Tick(4*sender))))%length + length) % length
	}
	lead := make([]int, length) // how much more often the second sender showed each lag
	for i := range 4000 {
		lead[observe(i%2)] += i%2*2 - 1
	}
	return func(i int) bool { return (lead[observe(i%2)] > 0) == (i%2 == 1) }
}

func TestOutsiderTellsClocksApart(t *testing.T) {
	// In the shorter period the observer sees each lag many times.
	for _, period := range []time.Duration{5 * time.Minute, 10 * time.Second} {
		for _, threshold := range []int{0, DefaultThreshold} {
			p := DefaultParams()
			p.Profile, p.Threshold, p.Period, p.Window = Compact, threshold, period, time.Hour
			f := newFleetWith(t, p)
			dice := rand.New(f.random)
			awayFromAnEdge := func() Tick {
				return midnight + Tick(dice.IntN(3))*ticks(period) + Tick(dice.Int64N(int64(ticks(period))-4))
			}
			field := func(data []byte) Tick {
				s, _ := p.Split(data)
				return s.Tick
			}
			want := map[int]float64{1: 1, 2: 0.5}[p.Version()]
			expectRate(t, "told by the tick field", want, 4000, clockGame(f, awayFromAnEdge, field))
		}
	}
}

func TestWhatTheHiddenTickStillShows(t *testing.T) {
	f := newFleet2(t, Compact, DefaultThreshold)
	sender, spy := f.enrol(), f.enrol()
	expectRate(t, "an outsider sees a clock that is ahead change period early", 1, 40, func(i int) bool {
		now := midnight - 1 - Tick(i%4)
		s, _ := f.params.Split(sender.seal(nil, now+4))
		return f.params.PeriodOf(s.Tick) > f.params.PeriodOf(now)
	})
	expectRate(t, "one unit's keys tell clocks apart", 1, 100, clockGame(f, func() Tick { return noon }, func(data []byte) Tick {
		tick, _ := spy.verifier.SealedAt(testPSID, data)
		return tick
	}))
}

func TestWrongClockIsToldFromAnotherFleet(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		sender, receiver := f.enrol(), f.enrol()
		for _, offset := range []Tick{-ticks(time.Hour), -30, 21, ticks(f.params.Period)} {
			data := sender.seal([]byte("x"), noon+offset)
			receiver.expect(Stale, data, noon)
			if tick, ok := receiver.verifier.SealedAt(testPSID, data); !ok || tick != noon+offset {
				t.Errorf("offset %d: got %d, %v", offset, tick-noon, ok)
			}
			receiver.expect(Accepted, data, noon+offset)
		}

		another := *f.Issuer
		another.master[0]++
		foreign := (&fleet{Issuer: &another, tb: t, random: f.random, byLocator: map[Locator]*Record{}}).enrol()
		stale := map[int]float64{1: 0, 2: 1 - 41.0/3000}[f.params.Version()]
		expectRate(t, "another fleet's frames are stale", stale, samples(1000), func(int) bool {
			data := foreign.seal(nil, noon)
			reason := receiver.verify(data, noon)
			if _, ok := receiver.verifier.SealedAt(testPSID, data); ok || !f.refusedAsAnotherFleets(reason) {
				t.Fatalf("got %q, and SealedAt gives %v", reason, ok)
			}
			return reason == Stale
		})
	})
}

func TestFrameFromAFarPeriodTouchesNoKeys(t *testing.T) {
	eachProfile(t, func(t *testing.T, f *fleet) {
		v := NewVerifier(f.params, func(Period) (*Keys, *Index) {
			t.Error("the keyring was asked")
			return nil, nil
		})
		for tick, now := range map[Tick]Tick{midnight: midnight - 21, midnight - 1: midnight + 20} {
			if _, reason := v.Verify(testPSID, f.enrol().seal(nil, tick), now); reason != Stale {
				t.Errorf("got %q", reason)
			}
		}
	})
}
