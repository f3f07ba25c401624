package sim

import (
	"errors"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/congestion"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/internal/format/airtime"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
)

var allVerify = flag.Bool("crowd.all", false, "in the crowd, have every unit verify every frame, which takes minutes")

var controlled = daemon.Congestion{Target: congestion.DefaultTarget, Burst: 1}

// A crowd is vehicles that each try to send 200 bytes at 10 Hz, at moments of their own.
type crowd struct {
	rig
	cars          []*Vehicle
	phase         []int // in hundredths of a second
	sent, refused []int
	aired         time.Duration
}

func (r rig) crowd(n int, control daemon.Congestion) *crowd {
	c, random := &crowd{rig: r, sent: make([]int, n), refused: make([]int, n)}, rand.New(rand.NewPCG(1, 2))
	for range n {
		v := r.add()
		v.Settings.Congestion = control
		r.ok(v.Daemon.Apply(v.Settings))
		c.cars, c.phase = append(c.cars, v), append(c.phase, random.IntN(10))
	}
	r.Air.Tap(func(f loopback.Frame) { c.aired += airtime.Of(len(f.WSM), airtime.DefaultRate) })
	return c
}

// drive returns the load over a time, and leaves that time's counts.
func (c *crowd) drive(span time.Duration) (load float64) {
	c.t.Helper()
	clear(c.sent)
	clear(c.refused)
	before, payload := c.aired, make([]byte, 200)
	for slot := range int(span / (10 * time.Millisecond)) {
		for i, v := range c.cars {
			if c.phase[i] != slot%10 {
				continue
			}
			_, err := v.Daemon.Send(client.Outgoing{PSID: bsm, Payload: payload})
			if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Code == client.Busy && refusal.RetryAfter > 0 {
				c.refused[i]++
				continue
			}
			c.ok(err)
			c.sent[i]++
		}
		c.pass(10 * time.Millisecond)
	}
	return float64(c.aired-before) / float64(span)
}

func crowdConfig(profile pseudonym.Profile, metered bool) Config {
	p := shortWindow(profile)
	p.Threshold, p.Window = pseudonym.DefaultThreshold, 2*p.Period
	return Config{Params: p, Medium: loopback.Config{Airtime: metered}}
}

func TestACrowdSettlesAtAFairShare(t *testing.T) {
	if testing.Short() {
		t.Skip("runs 250 daemons")
	}
	for _, profile := range []pseudonym.Profile{pseudonym.Guarded, pseudonym.Compact} {
		t.Run(profile.String(), func(t *testing.T) {
			t.Parallel()
			simulate(t, crowdConfig(profile, true), func(r rig) {
				c := r.crowd(250, controlled)
				// All sense every frame. A few decode them too.
				platoon, away, revoked := c.cars[:3], c.cars[3], c.cars[4]
				decode := func(cars ...*Vehicle) {
					r.Air.SetReach(func(_, to *loopback.Radio) bool {
						return *allVerify || slices.ContainsFunc(cars, func(v *Vehicle) bool { return v.Radio == to })
					})
				}
				decode(away)
				events := r.listen(away, client.Filter{PSIDs: []uint32{1}})

				c.drive(30 * time.Second)
				sent, all, least, most := make([]int, len(c.cars)), 0, 1.0, 0.0
				for range 6 {
					load := c.drive(2 * time.Second)
					least, most = min(least, load), max(most, load)
					for i, n := range c.sent {
						sent[i], all = sent[i]+n, all+n
					}
				}
				share := float64(all) / float64(len(sent))
				r.t.Logf("the load is from %.3f to %.3f; in 12 s each unit sent from %d to %d", least, most, slices.Min(sent), slices.Max(sent))
				if least < 0.6 || most > 0.7 || float64(slices.Min(sent)) < 0.9*share || float64(slices.Max(sent)) > 1.1*share {
					r.t.Errorf("an equal share is %.1f", share)
				}
				s := r.status(away).Channel
				if !s.Measured || !s.Controlled || s.Load < 0.6 || s.Load > 0.7 || s.Refused == 0 || *s.Neighbours != 249 || math.Abs(12/s.Interval.Seconds()/share-1) > 0.1 {
					r.t.Errorf("the status has %+v, with %d neighbours", s, *s.Neighbours)
				}
				told := events.take(client.ChannelEvent)
				if n := len(told); n == 0 || n > 30 || math.Abs(told[n-1].Channel.Interval.Seconds()/s.Interval.Seconds()-1) > 0.15 {
					r.t.Errorf("%d events, against an interval of %v", n, s.Interval)
				}

				decode(c.cars[:4]...)
				away.SetCoverage(false)
				r.revoke(revoked)
				for _, v := range platoon {
					_, err := v.App.FormCluster(r.t.Context(), client.ClusterRequest{Name: "platoon"})
					r.ok(err)
				}
				c.drive(3 * time.Second)
				if s := r.status(away); s.Blacklist.Learned != 1 || s.Dropped["idnt"] == 0 {
					r.t.Errorf("out of coverage: %+v, %v", s.Blacklist, s.Dropped)
				}
				member := r.listen(platoon[1], client.Filter{Cluster: "platoon"})
				message := client.Outgoing{PSID: bsm, Payload: []byte("close up"), Cluster: "platoon"}
				_, err := platoon[0].App.Send(r.t.Context(), message)
				if refusal, ok := errors.AsType[*client.Error](err); ok {
					r.pass(refusal.RetryAfter + 50*time.Millisecond)
					_, err = platoon[0].App.Send(r.t.Context(), message)
				}
				r.ok(err)
				if got := member.payloads(); !slices.Equal(got, []string{"close up"}) {
					r.t.Errorf("the platoon heard %q", got)
				}
			})
		})
	}
}

func TestTwentyUnitsAreNeverRefused(t *testing.T) {
	for _, metered := range []bool{true, false} {
		simulate(t, crowdConfig(pseudonym.Guarded, metered), func(r rig) {
			c := r.crowd(20, controlled)
			r.Air.SetReach(func(_, to *loopback.Radio) bool { return to == c.cars[0].Radio })
			load := c.drive(20 * time.Second)
			if s := r.status(c.cars[0]).Channel; slices.Max(c.refused) > 0 || s.Measured != metered || math.Abs(s.Load-load) > 0.01 || *s.Neighbours != 19 {
				r.t.Errorf("at a load of %.3f: %+v, and the refusals %v", load, s, c.refused)
			}
			r.pass(5 * time.Second)
			if s := r.status(c.cars[0]).Channel; s.Load != 0 || *s.Neighbours != 0 {
				r.t.Errorf("on an empty road: %+v", s)
			}
		})
	}
}

func TestWithoutControlACrowdedChannelIsAWarning(t *testing.T) {
	simulate(t, crowdConfig(pseudonym.Basic, false), func(r rig) {
		a, b := r.add(), r.add()
		plain, asking := r.listen(b, client.Filter{PSIDs: []uint32{1}}), r.listen(b, client.Filter{PSIDs: []uint32{1}, Channel: true})
		r.every(5*time.Millisecond, 4*time.Second, func() {
			_, err := a.Daemon.Send(client.Outgoing{PSID: bsm, Payload: make([]byte, 1990)})
			r.ok(err)
		})
		r.warns(b, "channel_crowded", "at least 63% busy", "congestion block")
		if s := r.status(b).Channel; s.Neighbours != nil || s.Controlled {
			r.t.Errorf("%+v", s)
		}
		if unasked, asked := plain.take(client.ChannelEvent), asking.take(client.ChannelEvent); len(unasked) > 0 || len(asked) == 0 {
			r.t.Errorf("%d events unasked, and %d asked for", len(unasked), len(asked))
		}
		r.pass(4 * time.Second)
		r.hasNoWarning(b)
	})
}

func TestARefusedMessageIsNeverSentAndSaysWhenToRetry(t *testing.T) {
	simulate(t, Config{}, func(r rig) {
		c := r.crowd(1, controlled)
		v, large := c.cars[0], client.Outgoing{PSID: bsm, Payload: make([]byte, 1900)}
		r.pass(time.Minute)
		aired := r.record(func() {
			_, err := v.App.Send(r.t.Context(), large)
			r.ok(err)
			_, err = v.App.Send(r.t.Context(), large)
			r.refused(err, client.Busy, "send a fresh one in 103ms")
			refusal, _ := errors.AsType[*client.Error](err)
			r.pass(refusal.RetryAfter - time.Millisecond)
			_, err = v.App.Send(r.t.Context(), large)
			r.refused(err, client.Busy)
			r.pass(time.Millisecond)
			_, err = v.App.Send(r.t.Context(), large)
			r.ok(err)

			large.Priority = 7
			for range 9 { // 25 ms of airtime
				_, err = v.App.Send(r.t.Context(), large)
				r.ok(err)
			}
			_, err = v.App.Send(r.t.Context(), large)
			r.refused(err, client.Busy)
			r.pass(time.Minute)
		})
		if s := r.status(v); len(aired) != 11 || s.Channel.Refused != 3 {
			r.t.Errorf("%d frames, and %+v", len(aired), s.Channel)
		}
	})
}
