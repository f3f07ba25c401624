package loopback_test

import (
	"encoding/binary"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/testutil/radiotest"
	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/radio/loopback"
)

func TestConformance(t *testing.T) {
	radiotest.Conformance(t, func(*testing.T) (a, b radio.Radio) {
		m := loopback.New(loopback.Config{})
		return m.Attach(), m.Attach()
	})
}

// heard is what a radio got: frames numbered by sendNumbers.
type heard struct {
	numbers []int
	times   []time.Time
	last    radio.Reception
}

func listen(t *testing.T, r *loopback.Radio) *heard {
	h := new(heard)
	t.Cleanup(func() { r.Close() })
	go func() {
		buf := make([]byte, radio.MaxWSM)
		for {
			got, err := r.Receive(buf)
			if err != nil {
				return
			}
			h.numbers, h.times, h.last = append(h.numbers, int(binary.BigEndian.Uint16(buf))), append(h.times, time.Now()), got
		}
	}()
	return h
}

// sendNumbers sends from first up to end, and lets everything arrive.
func sendNumbers(t *testing.T, r *loopback.Radio, first, end int) {
	for i := first; i < end; i++ {
		radiotest.Send(t, r, binary.BigEndian.AppendUint16(nil, uint16(i)))
	}
	time.Sleep(time.Hour)
	synctest.Wait()
}

func TestFaultsFollowTheirRatesAndTheSeed(t *testing.T) {
	run := func(seed uint64) (got []int) {
		synctest.Test(t, func(t *testing.T) {
			m := loopback.New(loopback.Config{
				Seed: seed, Loss: 0.2, Duplicate: 0.1, Delay: time.Second, Jitter: time.Second, Queue: 10000})
			a, h, start := m.Attach(), listen(t, m.Attach()), time.Now()
			sendNumbers(t, a, 0, 5000)
			got = h.numbers
			first, last := h.times[0].Sub(start), h.times[len(got)-1].Sub(start)
			if first < time.Second || first > 1100*time.Millisecond || last < 1900*time.Millisecond || last > 2*time.Second {
				t.Errorf("frames took from %v to %v", first, last)
			}
		})
		return got
	}
	got := run(1)
	distinct := len(slices.Compact(slices.Sorted(slices.Values(got))))
	if twice := len(got) - distinct; distinct < 3880 || distinct > 4120 || twice < 320 || twice > 480 || slices.IsSorted(got) {
		t.Errorf("%d of 5000 arrived, %d twice, in order: %v", distinct, twice, slices.IsSorted(got))
	}
	if !slices.Equal(got, run(1)) || slices.Equal(got, run(2)) {
		t.Error("the seed does not decide the faults")
	}
}

func TestWhoHearsChangesWhileRunning(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := loopback.New(loopback.Config{Range: 300})
		a, b := m.Attach(), m.Attach()
		h := listen(t, b)
		for i, change := range []func(){
			func() { b.Move(300, 1) }, func() { b.Move(60, 80) },
			func() { m.SetLoss(1) }, func() { m.SetLoss(0) },
			func() { m.SetReach(func(from, to *loopback.Radio) bool { return from == b && to == a }) }, func() { m.SetReach(nil) },
			func() { b.SetProblem("unplugged") }, func() { b.SetProblem("") },
		} {
			change()
			sendNumbers(t, a, i, i+1)
		}
		if !slices.Equal(h.numbers, []int{1, 3, 5, 7}) || !h.last.HasRSSI || h.last.RSSI != -68 {
			t.Errorf("heard %v, the last as %+v", h.numbers, h.last)
		}
		a.SetProblem("unplugged")
		if err := a.Send([]byte{0, 0}, 0); !errors.Is(err, radio.ErrDown) || a.Status().Up {
			t.Errorf("a radio that is down: %v, %+v", err, a.Status())
		}
	})
}

func TestFullQueueCountsOverrunsAndDelaysNobodyElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := loopback.New(loopback.Config{Queue: 3, Echo: true})
		a, slow := m.Attach(), m.Attach()
		echo := listen(t, a)
		for i := range 5 {
			sendNumbers(t, a, i, i+1)
		}
		late := listen(t, slow)
		synctest.Wait()
		if len(echo.numbers) != 5 || !slices.Equal(late.numbers, []int{0, 1, 2}) || slow.Status().Overruns != 2 {
			t.Errorf("echo %v, slow %v, %+v", echo.numbers, late.numbers, slow.Status())
		}
	})
}

func TestLinkThatDiscardsEverythingClaimsNoDelivery(t *testing.T) {
	m := loopback.New(loopback.Config{Loss: 1})
	a := m.Attach()
	var seen []loopback.Frame
	remove := m.Tap(func(f loopback.Frame) { seen = append(seen, f) })
	if err := a.Send([]byte("lost"), 6); err != nil {
		t.Fatal(err)
	}
	remove()
	radiotest.Send(t, a, []byte("unseen"))
	if len(seen) != 1 || seen[0].From != a || seen[0].Priority != 6 || string(seen[0].WSM) != "lost" {
		t.Errorf("the tap saw %+v", seen)
	}
	if s := a.Status(); s.Confirms || s.Confirmed != 0 {
		t.Errorf("status %+v", s)
	}
}

func BenchmarkBroadcastAmong50(b *testing.B) {
	m := loopback.New(loopback.Config{})
	radios := make([]*loopback.Radio, 50)
	for i := range radios {
		radios[i] = m.Attach()
	}
	wsm, buf := make([]byte, 535), make([]byte, radio.MaxWSM)
	for b.Loop() {
		radiotest.Send(b, radios[0], wsm)
		for _, r := range radios[1:] {
			if got, err := r.Receive(buf); err != nil || got.Len != len(wsm) {
				b.Fatal(got, err)
			}
		}
	}
}
