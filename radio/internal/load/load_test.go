package load

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestMeter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const ms = time.Millisecond
		want := func(m *Meter, after, busy, total time.Duration, ok bool) {
			t.Helper()
			time.Sleep(after)
			if b, all, measured := m.ChannelTime(); b != busy || all != total || measured != ok {
				t.Errorf("got %v of %v, %v; want %v of %v, %v", b, all, measured, busy, total, ok)
			}
		}
		var ratios, totals Meter
		want(&ratios, time.Hour, 0, 0, false)
		ratios.SetRatio(0.5)
		want(&ratios, 100*ms, 50*ms, 100*ms, true)
		ratios.SetRatio(0.25)
		want(&ratios, 100*ms, 75*ms, 200*ms, true)
		want(&ratios, time.Hour, 550*ms, 2100*ms, false)
		ratios.SetRatio(1) // the hour with no report counts for nothing
		want(&ratios, 100*ms, 650*ms, 2200*ms, true)

		totals.SetTotals(30*ms, 100*ms)
		want(&totals, 50*ms, 30*ms, 100*ms, true)
		want(&totals, Lasts, 30*ms, 100*ms, false)
	})
}
