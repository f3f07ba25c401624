package loopback

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestAirtimeIsSensedInRangeEvenWhenFramesAreLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New(Config{Airtime: true, Loss: 1, Range: 100})
		sender, near, far := m.Attach(), m.Attach(), m.Attach()
		far.Move(200, 0)
		expect := func(r *Radio, wantBusy, wantTotal time.Duration) {
			t.Helper()
			if busy, total, ok := r.ChannelTime(); !ok || busy != wantBusy || total != wantTotal {
				t.Errorf("busy for %v of %v (%v), want %v of %v", busy, total, ok, wantBusy, wantTotal)
			}
		}
		burst := func(frames int) {
			for range frames {
				testutil.OK(t, sender.Send(make([]byte, 550), 0)) // 824 µs
			}
		}
		burst(100)
		time.Sleep(50 * time.Millisecond)
		expect(near, 50*time.Millisecond, 50*time.Millisecond)
		time.Sleep(950 * time.Millisecond)
		expect(sender, 82400*time.Microsecond, time.Second)
		expect(far, 0, time.Second)

		burst(1000) // only 122 fit in the backlog
		time.Sleep(time.Second)
		expect(near, 222*824*time.Microsecond, 2*time.Second)
		if _, _, ok := New(Config{}).Attach().ChannelTime(); ok {
			t.Error("a medium that does not account airtime gives a measurement")
		}
	})
}
