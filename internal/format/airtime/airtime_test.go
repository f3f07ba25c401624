package airtime

import (
	"testing"
	"time"
)

func TestAirtime(t *testing.T) {
	for _, c := range []struct {
		wsm          int
		rate         Rate
		microseconds int64
	}{
		{549, DefaultRate, 824}, // 200 bytes in the guarded profile
		{293, DefaultRate, 480}, // and in compact
		{295, DefaultRate, 480}, // the last size that fits 55 symbols
		{296, DefaultRate, 488},
		{549, 0, 824},
		{549, 13, 824},
		{549, 6, 1600},
		{549, 54, 216},
	} {
		if got := Of(c.wsm, c.rate); got != time.Duration(c.microseconds)*time.Microsecond {
			t.Errorf("%d bytes at rate %d take %v, want %d µs", c.wsm, c.rate, got, c.microseconds)
		}
	}
}
