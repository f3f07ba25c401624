package sim

import (
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	dayWindow = 6 * time.Hour
	// soundFor is how long after its last contact a unit is sure to have both
	// credentials and a usable clock.
	soundFor = 4*time.Hour + 30*time.Minute
)

// A driver takes a vehicle through the day. It knows, without asking the daemon,
// when the vehicle must work.
type driver struct {
	*Vehicle
	ppm     int
	parks   bool // it is switched off in some of its spells out of coverage
	parked  bool
	covered bool
	change  time.Time // when the coverage next changes
	contact time.Time // the end of its last whole round in coverage; zero after a reboot
	revoked time.Time
}

func (d *driver) sound() bool {
	return !d.contact.IsZero() && time.Since(d.contact) < soundFor
}

type day struct {
	rig
	*rand.Rand
	drivers []*driver
	tally   map[string]int
}

// round is a minute or so of driving, then a frame. Its length lets the
// frames fall on every side of the steps' and periods' ends.
func (y day) round() {
	length := 55*time.Second + time.Duration(y.IntN(100))*pseudonym.TickLength
	for _, d := range y.drivers {
		d.Drift(length * time.Duration(d.ppm) / 1e6)
		if time.Now().After(d.change) {
			y.changeCoverage(d)
		}
		if d.parked {
			continue
		}
		switch y.IntN(1000) {
		case 0:
			y.ok(d.Stop())
			y.ok(d.Start())
			y.tally["restarts"]++
		case 1:
			y.reboot(d)
		}
	}
	y.pass(length)
	for _, d := range y.drivers {
		if d.covered && d.revoked.IsZero() {
			d.contact = time.Now()
		}
	}
	running := y.running()
	y.broadcast(running[y.IntN(len(running))])
}

func (y day) running() []*driver {
	return slices.DeleteFunc(slices.Clone(y.drivers), func(d *driver) bool { return d.parked })
}

func (y day) reboot(d *driver) {
	y.ok(d.Reboot())
	d.parked, d.contact = false, time.Time{}
	y.tally["reboots"]++
}

func (y day) changeCoverage(d *driver) {
	d.covered = !d.covered
	d.SetCoverage(d.covered)
	longest := 30 * time.Minute
	if d.parked {
		y.reboot(d)
	} else if !d.covered {
		d.parked = d.parks && y.IntN(4) > 0
		if d.parked {
			y.ok(d.Stop())
		}
		y.tally["losses of coverage"]++
		longest = 2 * time.Hour
		if y.IntN(10) == 0 {
			longest = 9 * time.Hour // which outlasts both the clock and the credentials
		}
	}
	d.change = time.Now().Add(time.Duration(y.Int64N(int64(longest))))
}

// broadcast sends one frame, and judges what every other vehicle makes of it.
func (y day) broadcast(from *driver) {
	running := y.running()
	before := make([]client.Traffic, len(running))
	for i, d := range running {
		before[i] = d.Daemon.Status().Traffic
	}
	if _, err := from.Daemon.Send(client.Outgoing{PSID: bsm, Payload: []byte("here I am")}); err != nil {
		if from.sound() {
			y.t.Fatalf("at %v, %s cannot send: %v", time.Now(), from.Name, err)
		}
		y.tally["refusals to send"]++
		return
	}
	synctest.Wait()
	for i, to := range running {
		if to == from {
			continue
		}
		after, outcome := to.Daemon.Status().Traffic, "nothing"
		if after.Delivered > before[i].Delivered {
			outcome = "delivered"
		}
		for reason, n := range after.Dropped {
			if n > before[i].Dropped[reason] {
				outcome = reason
			}
		}
		var right bool
		switch outcome {
		case "delivered":
			right = from.revoked.IsZero() || !to.contact.After(from.revoked)
		case "idnt":
			right = !from.revoked.IsZero()
		case "clock", "no_keys":
			right = !to.sound()
		}
		if !right {
			y.t.Fatalf("at %v, %s to %s: %s\nsender: %+v\nreceiver: %+v", time.Now(), from.Name, to.Name, outcome, from.Daemon.Status(), to.Daemon.Status())
		}
		y.tally[outcome]++
	}
}

// relay turns the blacklist's relaying on or off. Left on all day, its frames
// would be most of the test's cost.
func (y day) relay(on bool) {
	for _, d := range y.drivers {
		d.Settings = daemon.DefaultSettings()
		if !on {
			d.Settings.RelayBudget = 0
		}
		if !d.parked {
			y.ok(d.Daemon.Apply(d.Settings))
		}
	}
}

// measure brings the fleet to a repeatable state: in the middle of a period, all have
// heard a frame since they started, and none has a connection.
func (y day) measure() (heap uint64, goroutines int) {
	for _, d := range y.drivers {
		d.SetCoverage(true)
		if d.parked {
			y.reboot(d)
		}
	}
	period := y.Params.Period
	y.pass(time.Until(time.Now().Truncate(period).Add(period + period/2)))
	for _, d := range y.drivers {
		d.SetCoverage(false)
		d.covered, d.change, d.contact = false, time.Time{}, time.Now()
	}
	y.pass(3 * period) // stopped timers hold on to closed connections until they are due
	y.broadcast(y.drivers[len(y.drivers)-1])
	y.broadcast(y.drivers[len(y.drivers)-2])
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // a second time, to empty each sync.Pool
	runtime.ReadMemStats(&m)
	return m.HeapAlloc, runtime.NumGoroutine()
}

func TestADayOfFiftyVehicles(t *testing.T) {
	if os.Getenv("OBUD_TEST_DAY") != "1" {
		t.Skip("takes over a minute; set OBUD_TEST_DAY=1")
	}
	if dir, err := os.MkdirTemp("/dev/shm", "obud-"); err == nil { // spares tens of thousands of waits for the disk
		t.Cleanup(func() { os.RemoveAll(dir) })
		t.Setenv("TMPDIR", dir)
	}
	params := pseudonym.DefaultParams()
	params.Window = dayWindow
	simulate(t, Config{Params: params, StorageInterval: params.Period}, func(r rig) {
		y := day{rig: r, Rand: rand.New(rand.NewPCG(7, 0)), tally: map[string]int{}}
		for i := range 50 {
			y.drivers = append(y.drivers, &driver{Vehicle: r.add(), ppm: y.IntN(99) - 49, parks: i >= 15, covered: true, contact: time.Now()})
		}
		var heap uint64
		var goroutines int
		for hour := range 24 {
			rogue := y.drivers[hour/4]
			switch hour % 4 {
			case 1:
				r.revoke(rogue.Vehicle)
				rogue.revoked = time.Now()
				y.relay(true)
				y.round()
				y.relay(false)
			case 3:
				ticket, err := r.Authority.Rejoin(r.t.Context(), rogue.Name)
				r.ok(err)
				rogue.SetCoverage(true)
				r.ok(rogue.Enroll(r.t.Context(), ticket))
				rogue.covered, rogue.revoked = true, time.Time{}
			}
			for end := start.Add(time.Duration(hour+1) * time.Hour); time.Now().Before(end); {
				y.round()
			}
			if hour == 3 {
				heap, goroutines = y.measure()
			}
		}

		lastHeap, lastGoroutines := y.measure()
		r.t.Logf("%v; from hour 4 to 24, %d to %d kB of heap and %d to %d goroutines", y.tally, heap>>10, lastHeap>>10, goroutines, lastGoroutines)
		// Up to 10 kB a unit is no leak: the runtime keeps its timer heap and its goroutines'
		// records at their peaks, and recent frames are kept in buffers of 70 kB.
		if allowed := uint64(len(y.drivers)) * 16 << 10; lastHeap > heap+allowed || lastGoroutines > goroutines {
			r.t.Error("memory or goroutines grew")
		}
		for _, what := range []string{"delivered", "idnt", "clock", "refusals to send", "restarts", "reboots"} {
			if y.tally[what] == 0 {
				r.t.Errorf("the day had no %s", what)
			}
		}
	})
}
