package cluster

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

const defaultStep = 10 * time.Second

func TestFoundersRunAloneThenOthersJoin(t *testing.T) {
	for _, threshold := range []int{MinThreshold, 3, MaxThreshold} {
		for _, step := range []time.Duration{time.Second, defaultStep} {
			t.Run(fmt.Sprintf("w=%d,step=%v", threshold, step), func(t *testing.T) {
				w := newWorld(t, 1, testCharter(threshold, 20, step), threshold)
				w.run(900 * time.Millisecond)
				for i := range uint64(10) {
					// At the very start of a step, the token can only have come ahead of time.
					w.runTo(w.charter.startOf(w.charter.First + i + 1))
					w.exchange(w.nodes...)
				}
				w.join()
				w.join()
				w.run(time.Second)
				w.exchange(w.nodes...)
			})
		}
	}
}

func TestLossAndSkew(t *testing.T) {
	for _, tc := range []struct {
		members    int
		step, skew time.Duration
	}{
		{8, defaultStep, time.Second},
		{8, time.Second, 0},
		{8, time.Second, time.Second},
		{3, defaultStep, time.Second},
	} {
		t.Run(fmt.Sprint(tc), func(t *testing.T) {
			w := newWorld(t, 2, testCharter(3, 55, tc.step), tc.members)
			w.loss = 0.2
			for i, n := range w.nodes {
				n.skew = tc.skew * time.Duration(i) / time.Duration(tc.members-1)
			}
			w.run(2 * time.Second)
			var tried, sent, read, unread int
			for end := w.now.Add(50 * tc.step); w.now.Before(end); tried++ {
				w.run(time.Duration(w.rng.Int64N(int64(tc.step / 4))))
				if w.send(w.nodes[w.rng.IntN(tc.members)], "hello") {
					sent++
				}
			}
			for _, n := range w.nodes {
				read += n.outcomes[Delivered]
				unread += n.outcomes[Unreadable] + n.outcomes[Invalid]
			}
			t.Logf("sent %d of %d; decrypted %d of %d", sent, tried, read, read+unread)
			if read < sent || 100*unread > read+unread || 100*sent < 99*tried {
				t.Error("want 99% of both")
			}
		})
	}
}

func TestAnyMemberCanVanish(t *testing.T) {
	for gone := range 4 {
		w := newWorld(t, uint64(gone), testCharter(3, 12, defaultStep), 3)
		w.join()
		w.run(15 * time.Second)
		w.nodes[gone].away = true
		rest := append(append([]*node{}, w.nodes[:gone]...), w.nodes[gone+1:]...)
		for i := range uint64(8) {
			w.runTo(w.charter.startOf(w.charter.First + i + 2))
			w.exchange(rest...)
		}
		w.expect(NeedsMembers, w.nodes[gone])
	}
}

func TestJoinerNeedsThresholdInRange(t *testing.T) {
	seeds(t, 8, func(t *testing.T, seed uint64) {
		threshold := 3 + int(seed%2)
		w := newWorld(t, seed, testCharter(threshold, 10, defaultStep), 6)
		w.run(3 * time.Second)
		joiner, inRange := w.join(), uint32(threshold-2)
		w.hears = func(to, from *node) bool {
			return to != joiner && from != joiner || min(to.vehicle, from.vehicle) <= inRange
		}
		w.expect(NeedsAdmission, joiner)
		for range 40 {
			w.run(time.Second)
			w.expect(NeedsMembers, joiner)
		}
		if got := joiner.Status(w.now).Points; got != threshold-1 {
			t.Errorf("the joiner has %d points, want %d", got, threshold-1)
		}
		if _, err := joiner.Seal(w.stamp(joiner), testPSID, nil); !errors.Is(err, ErrNoToken) {
			t.Errorf("Seal with no token: %v", err)
		}
		inRange++
		w.run(time.Second)
		w.expect(Holding, joiner)
	})
}

func TestMembersWhoWereApartRecover(t *testing.T) {
	seeds(t, 12, func(t *testing.T, seed uint64) {
		step := []time.Duration{time.Second, defaultStep}[seed%2]
		w := newWorld(t, seed, testCharter(3, 30, step), 3+int(seed/2%2)*5)
		w.run(2 * step)
		w.hears = func(_, _ *node) bool { return false }
		w.run(10*step + time.Duration(w.rng.Int64N(int64(step))))
		w.expect(NeedsMembers, w.nodes...)
		w.hears = nil
		w.run(time.Second)
		w.exchange(w.nodes...)
	})
}

func TestTokenTrafficBarelyGrows(t *testing.T) {
	const steps = 6
	for _, loss := range []float64{0, 0.2} {
		perStep := map[int]float64{}
		for _, members := range []int{5, 50} {
			w := newWorld(t, 3, testCharter(3, steps+5, defaultStep), members)
			w.loss = loss
			w.run(steps * defaultStep)
			w.expect(Holding, w.nodes...)
			perStep[members] = float64(w.protocolFrames()) / steps
		}
		t.Logf("loss %v: %.1f frames a step at 5 members, %.1f at 50", loss, perStep[5], perStep[50])
		if perStep[50] > 3*perStep[5] {
			t.Error("more than three times")
		}
	}
}

func TestClusterEndsAfterItsSteps(t *testing.T) {
	w := newWorld(t, 4, testCharter(3, 4, defaultStep), 3)
	if s := w.nodes[0].Status(w.now); !s.Ends.Equal(epoch.Add(4*defaultStep)) || s.Dissolved {
		t.Fatalf("status %+v", s)
	}
	w.run(4*defaultStep - time.Second)
	w.exchange(w.nodes...)
	w.runTo(epoch.Add(4 * defaultStep))
	w.expect(Ended, w.nodes...)
	sent := len(w.air)
	w.run(time.Minute)
	if w.send(w.nodes[0], "late") || len(w.air) != sent || !w.nodes[0].Next().IsZero() {
		t.Error("an ended cluster still sends")
	}
}

func TestDissolutionIsRelayed(t *testing.T) {
	w := newWorld(t, 5, testCharter(3, 20, defaultStep), 7)
	w.run(defaultStep)
	absent := w.nodes[6]
	absent.away = true
	end := w.charter.First + 3
	if _, err := w.nodes[0].Notify(testDealer().Dissolve(w.charter.ID, end)); err != nil {
		t.Fatal(err)
	}
	w.reschedule(w.nodes[0])
	w.run(time.Second)
	for _, n := range w.nodes[:6] {
		if s := n.Status(w.now); s.State != Holding || !s.Dissolved || !s.Ends.Equal(w.charter.startOf(end)) || !s.DealEnds.IsZero() {
			t.Fatalf("beforehand, vehicle %d has %+v", n.vehicle, s)
		}
	}
	w.runTo(w.charter.startOf(end + 3))
	w.expect(Ended, w.nodes[:6]...)

	t.Log("a member that was away is told as soon as it asks")
	absent.away = false
	w.run(time.Second)
	w.expect(Ended, absent)
}

func TestRedealIsSeamlessAndStopsThoseWithoutIt(t *testing.T) {
	seeds(t, 6, func(t *testing.T, seed uint64) {
		step := []time.Duration{time.Second, defaultStep}[seed%2]
		w := newWorld(t, seed, testCharter(3, 30, step), 5)
		w.run(3*step + step/2)
		rest, uncovered := w.nodes[:3], w.nodes[3]
		from := w.redeal(rest...)
		w.run(time.Second)
		if s := uncovered.Status(w.now); s.State != Holding || !s.DealEnds.Equal(from) || uncovered.outcomes[Noticed] != 1 {
			t.Fatalf("the member out of coverage has %+v", s)
		}
		w.runTo(from)
		w.exchange(rest...)
		w.expect(NeedsDeal, uncovered)
		if w.send(uncovered, "secret") {
			t.Fatal("it still sends under the old deal")
		}

		t.Log("a restart does not bring the old deal back")
		uncovered.Member = testutil.Must(ParseMember(testConfig(seed), testutil.Must(uncovered.MarshalBinary())))
		w.expect(NeedsDeal, uncovered)
		w.install(uncovered)
		w.run(time.Second)
		w.exchange(w.nodes[:4]...)
	})
}

func TestManyDealsInQuickSuccession(t *testing.T) {
	w := newWorld(t, 6, testCharter(3, 40, time.Second), 4)
	w.run(time.Second)
	for range 5 * maxDeals {
		w.redeal(w.nodes[:3]...)
		w.run(170 * time.Millisecond)
		w.expect(Holding, w.nodes[:3]...)
	}
	w.run(4 * time.Second)
	w.exchange(w.nodes[:3]...)
	w.expect(NeedsDeal, w.nodes[3])
	if got := len(w.nodes[0].deals); got != maxDeals {
		t.Errorf("%d deals are kept, want %d", got, maxDeals)
	}
}

func TestRestoredMemberAsksAgain(t *testing.T) {
	w := newWorld(t, 7, testCharter(3, 10, defaultStep), 3)
	w.run(25 * time.Second)
	n := w.nodes[0]
	n.Member, n.wake = testutil.Must(ParseMember(testConfig(1), testutil.Must(n.MarshalBinary()))), w.now
	w.expect(NeedsMembers, n)
	w.run(time.Second)
	w.exchange(w.nodes...)
}

func TestClockSetForwardAndBack(t *testing.T) {
	w := newWorld(t, 8, testCharter(3, 100, defaultStep), 4)
	n := w.nodes[0]
	for _, skew := range []time.Duration{5 * time.Second, 5 * time.Minute, 24 * time.Hour, -24 * time.Hour} {
		n.away, n.skew, n.wake = true, skew, w.now
		w.run(2 * defaultStep)
		n.away, n.skew, n.wake = false, 0, w.now
		w.run(time.Second)
		w.exchange(w.nodes...)
	}
}

func TestMissingCredentialsAreNamed(t *testing.T) {
	w := newWorld(t, 9, testCharter(3, 5, defaultStep), 4)
	w.nodes[0].config.StepSecret = func(uint64) ([32]byte, bool) { return [32]byte{}, false }
	w.run(time.Second)
	w.expect(NeedsCredentials, w.nodes[0])
	w.exchange(w.nodes[1:]...)
}

func BenchmarkDealAndGrant(b *testing.B) {
	c := testCharter(3, 360, defaultStep)
	deal := testutil.Must(testDealer().Deal(c, 0, c.First))
	b.Run("deal", func(b *testing.B) {
		for b.Loop() {
			testutil.Must(testDealer().Deal(c, 0, c.First))
		}
	})
	b.Run("grant", func(b *testing.B) {
		for b.Loop() {
			b.ReportMetric(float64(len(testutil.Must(testutil.Must(deal.Grant(1, tickAt(epoch))).MarshalBinary()))), "bytes")
		}
	})
	b.Run("check a point", func(b *testing.B) {
		m := testutil.Must(NewMember(testConfig(1), testutil.Must(deal.Grant(1, tickAt(epoch)))))
		m.advance(epoch)
		r := m.round(m.deals[0], c.First)
		for b.Loop() {
			if !r.check.passes(r.own) {
				b.Fatal("a right point failed")
			}
		}
	})
}
