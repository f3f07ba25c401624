package bench

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// A timer collects the cost of one operation, a batch at a time.
type timer struct{ samples []time.Duration }

// batch times n calls of op by the CPU time of the calling thread, which leaves
// out the time that other processes take.
func (t *timer) batch(n int, op func(i int) error) error {
	start, err := threadTime()
	if err != nil {
		return err
	}
	for i := range n {
		if err := op(i); err != nil {
			return err
		}
	}
	end, err := threadTime()
	t.samples = append(t.samples, (end-start)/time.Duration(n))
	return err
}

// result returns the nanoseconds that the fastest tenth of the batches beat.
// Other work on the machine only ever adds time, through the caches and the
// cores that it shares.
func (t *timer) result() int64 {
	slices.Sort(t.samples)
	return max(1, t.samples[len(t.samples)/10].Nanoseconds())
}

func threadTime() (time.Duration, error) {
	var ts unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &ts); err != nil {
		return 0, fmt.Errorf("read the thread's CPU time: %w", err)
	}
	return time.Duration(ts.Nano()), nil
}
