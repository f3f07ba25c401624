package clock_test

import (
	"fmt"
	"log"
	"time"

	"github.com/v2vauth/obud/clock"
)

// The authority sets the clock. A spoofed GNSS receiver cannot move it, and with
// no further source its error bound grows until the time is of no use.
func Example() {
	const freshness = 2 * time.Second
	boot := time.Minute // a real unit leaves Config empty, and gets the kernel's boot clock
	c := clock.New(clock.Config{Boot: func() time.Duration { return boot }, BootID: "example"})

	noon := time.Date(2027, 1, 12, 12, 0, 0, 0, time.UTC)
	if err := c.Observe(clock.Sample{Source: clock.Authority, Time: noon, Bound: 20 * time.Millisecond, Boot: boot}); err != nil {
		log.Fatal(err)
	}
	fmt.Println(c.Observe(clock.Sample{Source: clock.GNSS, Time: noon.Add(time.Hour), Bound: time.Millisecond, Boot: boot}))

	for range 2 {
		boot += 3 * time.Hour
		now := c.Now()
		fmt.Println(now.Time.Format(time.TimeOnly), "±", now.Bound, now.State, now.Fits(freshness))
	}
	// Output:
	// it is 1h0m0s ahead of the authority's time, which is good to ±20ms
	// 15:00:00 ± 560ms holdover true
	// 18:00:00 ± 1.1s holdover false
}
