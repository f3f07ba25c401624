package service

import (
	"context"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	quietPercent = 50
	leastPercent = 12
	// heapBudget is what live data and garbage may come to, unless leastPercent allows more.
	heapBudget = 9 << 20
	// smallHeap is the least heap that Go collects, at 100 percent.
	smallHeap = 4 << 20
)

// PaceCollector sets the process's GOGC until ctx ends.
//
// A collection takes a few milliseconds of a small board's cores, and delays the
// messages that pass meanwhile. At rest the daemon makes little garbage, so a tight
// heap costs nothing. While an application keeps it busy, the heap may grow until
// collections are seconds apart, within its budget. As listeners' queues fill that
// budget, the room for garbage shrinks.
func PaceCollector(ctx context.Context) {
	samples := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}, {Name: "/gc/heap/live:bytes"}}
	runtime.MemProfileRate = 0 // nothing reads the profile, and its table takes memory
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
	goal := func(percent int) uint64 { // the size at which Go collects
		return max(live*uint64(100+percent), smallHeap*uint64(percent)) / 100
	}
	percent = quietPercent
	for goal(percent) < live+wanted && goal(2*percent) <= heapBudget {
		percent *= 2
	}
	for percent > leastPercent && goal(percent) > heapBudget {
		percent /= 2
	}
	return percent
}
