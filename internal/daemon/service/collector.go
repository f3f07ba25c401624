package service

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	quietPercent = 50
	// maxSlack is the most garbage that may build up, unless quietPercent allows more.
	maxSlack = 16 << 20
	// smallHeap is what Go takes the percentage of, when less than that is live.
	smallHeap = 4 << 20
)

// PaceCollector sets the process's GOGC until ctx ends.
//
// A collection takes a few milliseconds of a small board's cores, and delays the
// messages that pass meanwhile. At rest the daemon makes little garbage, so a tight
// heap costs nothing. While an application keeps it busy, the heap may grow until
// collections are seconds apart.
func PaceCollector(ctx context.Context) {
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	var p pacer
	percent := quietPercent
	debug.SetGCPercent(percent)
	for ticks := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		metrics.Read(samples)
		if next := p.second(samples[0].Value.Uint64(), samples[1].Value.Uint64()); next != percent {
			percent = next
			debug.SetGCPercent(percent)
		}
	}
}

type pacer struct {
	total  uint64
	recent [3]uint64 // bytes allocated in each of the last seconds
}

// second takes the bytes ever allocated and those now live, and returns the GOGC to
// use. It goes by the quietest recent second, so that a burst such as a renewal
// does not grow the heap, and in doublings, since each change stops the world.
func (p *pacer) second(total, live uint64) (percent int) {
	p.recent, p.total = [3]uint64{p.recent[1], p.recent[2], total - p.total}, total
	wanted := 2 * min(p.recent[0], p.recent[1], p.recent[2])
	percent = quietPercent
	for slack := max(live, smallHeap) * quietPercent / 100; slack < wanted && 2*slack <= maxSlack; slack *= 2 {
		percent *= 2
	}
	return percent
}
