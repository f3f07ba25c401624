package service

import (
	"slices"
	"testing"
)

func TestTheHeapGrowsOnlyUnderLastingLoadAndWithinItsLimit(t *testing.T) {
	const mb = 1 << 20
	for _, c := range []struct {
		name      string
		live      uint64
		perSecond []uint64
		want      []int
	}{
		{"at rest", 3 * mb, []uint64{40_000, 40_000, 40_000, 40_000}, []int{50, 50, 50, 50}},
		{"a burst", 3 * mb, []uint64{0, 90 * mb, 90 * mb, 0}, []int{50, 50, 50, 50}},
		{"a load that ends", 3 * mb, []uint64{12 * mb, 12 * mb, 12 * mb, 12 * mb, 0}, []int{50, 50, 200, 200, 50}},
		{"a light load", 3 * mb, []uint64{2 * mb, 2 * mb, 2 * mb}, []int{50, 50, 200}},
		{"a tiny heap", mb / 2, []uint64{900 * mb, 900 * mb, 900 * mb}, []int{50, 50, 200}},
		{"a middling heap", 4 * mb, []uint64{900 * mb, 900 * mb, 900 * mb}, []int{50, 50, 100}},
		{"a stalled listener", 7 * mb, []uint64{2 * mb, 2 * mb, 2 * mb}, []int{25, 25, 25}},
		{"a full blacklist", 40 * mb, []uint64{900 * mb, 900 * mb, 900 * mb}, []int{12, 12, 12}},
	} {
		var p pacer
		var total uint64
		var got []int
		for _, n := range c.perSecond {
			total += n
			got = append(got, p.second(total, c.live))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: GOGC is %v, and should be %v", c.name, got, c.want)
		}
	}
}
