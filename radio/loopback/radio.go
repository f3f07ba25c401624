package loopback

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/v2vauth/obud/radio"
)

// A Radio is one station on a Medium. It implements radio.Radio.
type Radio struct {
	medium *Medium
	x, y   float64 // guarded by medium.mu

	sendMu sync.Mutex
	faults *rand.Rand

	wake  chan struct{}
	timer *time.Timer // belongs to Receive

	mu       sync.Mutex
	queue    []arrival // from head on, in order of due
	head     int
	overruns uint64
	problem  string
	closed   bool

	since, busyUntil time.Time
	busy             time.Duration // up to busyUntil
}

var _ radio.Radio = (*Radio)(nil)

type arrival struct {
	wsm  []byte
	due  time.Time // zero for at once
	rssi int
}

// Move puts the radio at a position, in metres.
func (r *Radio) Move(x, y float64) {
	r.medium.mu.Lock()
	defer r.medium.mu.Unlock()
	r.x, r.y = x, y
}

// SetProblem takes the radio down with that Status.Problem, so that it neither
// sends nor hears. An empty problem brings it up again.
func (r *Radio) SetProblem(problem string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.problem = problem
}

func (r *Radio) Send(wsm []byte, priority uint8) error {
	r.mu.Lock()
	closed, problem := r.closed, r.problem
	r.mu.Unlock()
	switch limit := r.medium.config.MaxWSM; {
	case closed:
		return net.ErrClosed
	case problem != "":
		return fmt.Errorf("%w: %s", radio.ErrDown, problem)
	case len(wsm) > limit:
		return fmt.Errorf("a WSM of %d bytes exceeds this radio's limit of %d", len(wsm), limit)
	}
	r.sendMu.Lock()
	defer r.sendMu.Unlock()
	f := Frame{Time: time.Now(), From: r, Priority: priority, WSM: bytes.Clone(wsm)}
	r.medium.showTaps(f)
	r.medium.carry(f)
	return nil
}

func (r *Radio) enqueue(a arrival) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.problem != "" {
		return
	}
	if len(r.queue)-r.head >= r.medium.config.Queue {
		r.overruns++
		return
	}
	if r.head > len(r.queue)/2 {
		r.queue, r.head = slices.Delete(r.queue, 0, r.head), 0
	}
	i := len(r.queue)
	for i > r.head && r.queue[i-1].due.After(a.due) {
		i--
	}
	r.queue = slices.Insert(r.queue, i, a)
	if i == r.head {
		r.signal()
	}
}

func (r *Radio) signal() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

func (r *Radio) Receive(buf []byte) (radio.Reception, error) {
	for {
		a, wait, err := r.dequeue()
		switch {
		case err != nil:
			return radio.Reception{}, err
		case wait == 0:
			return radio.Reception{Len: copy(buf, a.wsm), RSSI: a.rssi, HasRSSI: r.medium.config.Range > 0}, nil
		case wait == untilWoken:
			<-r.wake
		default:
			r.sleep(wait)
		}
	}
}

const untilWoken time.Duration = -1

// dequeue returns the next frame, or else how long to wait for one.
func (r *Radio) dequeue() (arrival, time.Duration, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return arrival{}, 0, net.ErrClosed
	}
	if r.head == len(r.queue) {
		return arrival{}, untilWoken, nil
	}
	a := r.queue[r.head]
	if !a.due.IsZero() {
		if wait := time.Until(a.due); wait > 0 {
			return arrival{}, wait, nil
		}
	}
	r.queue[r.head] = arrival{}
	r.head++
	return a, 0, nil
}

func (r *Radio) sleep(d time.Duration) {
	if r.timer == nil {
		r.timer = time.NewTimer(d)
	} else {
		r.timer.Reset(d)
	}
	select {
	case <-r.timer.C:
	case <-r.wake:
		r.timer.Stop()
	}
}

func (r *Radio) Status() radio.Status {
	r.mu.Lock()
	defer r.mu.Unlock()
	return radio.Status{
		Kind:     "loopback",
		Up:       r.problem == "",
		Problem:  r.problem,
		MaxWSM:   r.medium.config.MaxWSM,
		Overruns: r.overruns,
	}
}

// maxBacklog is how long frames wait for a busy channel. Beyond it they overlap.
const maxBacklog = 100 * time.Millisecond

func (r *Radio) sense(now time.Time, airtime time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if now.After(r.busyUntil) {
		r.busyUntil = now
	}
	if r.busyUntil.Sub(now) < maxBacklog {
		r.busy, r.busyUntil = r.busy+airtime, r.busyUntil.Add(airtime)
	}
}

// ChannelTime implements radio.LoadMeter. It measures only with Config.Airtime.
func (r *Radio) ChannelTime() (busy, total time.Duration, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	return r.busy - max(0, r.busyUntil.Sub(now)), now.Sub(r.since), r.medium.config.Airtime && r.problem == ""
}

func (r *Radio) Close() error {
	m := r.medium
	m.mu.Lock()
	m.radios = slices.DeleteFunc(m.radios, func(other *Radio) bool { return other == r })
	m.mu.Unlock()

	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed, r.problem, r.queue, r.head = true, "the radio is closed", nil, 0
	r.signal()
	return nil
}
