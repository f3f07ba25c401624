package capture

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/v2vauth/obud/radio"
	"github.com/v2vauth/obud/wsmp"
)

const (
	// MinLimit is the smallest limit that Record takes.
	MinLimit = 64 << 10

	maxPending    = 2 << 20 // bytes waiting for the disk
	flushEvery    = 50 * time.Millisecond
	closePatience = 500 * time.Millisecond
)

// sink is where a recorder's frames go.
type sink interface {
	write(records []byte) (lost []byte, err error)
	close() error
}

// Record returns a radio that also writes what r sends and receives to path and
// path.1, which together hold the newest frames and stay within limit bytes. A
// slow or full disk costs frames in the capture, with a warning in Status, and
// never delays the radio. The result is a radio.Rotator if r is one.
func Record(r radio.Radio, path string, limit int64, log hclog.Logger) (radio.Radio, error) {
	if limit < MinLimit {
		return nil, fmt.Errorf("a capture needs a limit of at least %d bytes", MinLimit)
	}
	if err := CheckPath(path); err != nil {
		return nil, err
	}
	return record(r, &rolling{path: path, half: limit / 2}, log), nil
}

func record(r radio.Radio, out sink, log hclog.Logger) radio.Radio {
	rec := &recorder{
		Radio: r, out: out, log: log,
		wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	rec.flush(nil) // so that the file, or the reason for none, is there at once
	go rec.run()
	if rotator, ok := r.(radio.Rotator); ok {
		return struct {
			*recorder
			radio.Rotator
		}{rec, rotator}
	}
	return rec
}

type recorder struct {
	radio.Radio
	out                 sink
	log                 hclog.Logger
	wake, stop, stopped chan struct{}
	stopOnce            sync.Once

	mu      sync.Mutex
	pending []byte
	lost    uint64
	failure error // of the last write
}

func (r *recorder) Send(wsm []byte, priority uint8) error {
	err := r.Radio.Send(wsm, priority)
	if err == nil {
		r.add(Sent, wsm)
	}
	return err
}

func (r *recorder) Receive(buf []byte) (radio.Reception, error) {
	got, err := r.Radio.Receive(buf)
	if err == nil {
		r.add(Received, buf[:got.Len])
	}
	return got, err
}

func (r *recorder) add(d Direction, wsm []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.pending)+recordHeaderLen+ethernetHeaderLen+len(wsm) > maxPending {
		r.lost++
		return
	}
	if len(r.pending) == 0 {
		select {
		case r.wake <- struct{}{}:
		default:
		}
	}
	r.pending = appendRecord(r.pending, time.Now(), d, wsm)
}

func (r *recorder) run() {
	defer close(r.stopped)
	var spare []byte
	for stopping := false; !stopping; {
		select {
		case <-r.wake:
		case <-r.stop:
		}
		select {
		case <-time.After(flushEvery):
		case <-r.stop:
			stopping = true
		}
		r.mu.Lock()
		spare, r.pending = r.pending, spare[:0]
		r.mu.Unlock()
		if len(spare) > 0 {
			r.flush(spare)
		}
	}
	if err := r.out.close(); err != nil {
		r.log.Warn("the capture may be incomplete", "error", err)
	}
}

func (r *recorder) flush(records []byte) {
	lost, err := r.out.write(records)
	r.mu.Lock()
	for ; len(lost) > 0; lost = lost[recordLen(lost):] {
		r.lost++
	}
	was := r.failure
	r.failure = err
	r.mu.Unlock()
	if err != nil && was == nil {
		r.log.Warn("cannot write the capture; the radio carries on", "error", err)
	} else if err == nil && was != nil {
		r.log.Info("writing the capture again")
	}
}

func (r *recorder) Status() radio.Status {
	s := r.Radio.Status()
	s.Warnings = slices.Clip(s.Warnings)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failure != nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("cannot write the capture: %v; it resumes once that is mended", r.failure))
	}
	if r.lost > 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("the capture lacks %d frames that the disk did not take", r.lost))
	}
	return s
}

// Close writes what is pending, but does not wait long for a disk that is stuck.
func (r *recorder) Close() error {
	err := r.Radio.Close()
	r.stopOnce.Do(func() { close(r.stop) })
	select {
	case <-r.stopped:
	case <-time.After(closePatience):
	}
	return err
}

// Advise passes on the radio's optional method of that name.
func (r *recorder) Advise(reason string) string {
	if inner, ok := r.Radio.(interface{ Advise(string) string }); ok {
		return inner.Advise(reason)
	}
	return ""
}

// OtherPSIDs passes on the radio's optional method of that name.
func (r *recorder) OtherPSIDs() []wsmp.PSID {
	if inner, ok := r.Radio.(interface{ OtherPSIDs() []wsmp.PSID }); ok {
		return inner.OtherPSIDs()
	}
	return nil
}

// ChannelTime measures nothing unless the radio is a radio.LoadMeter.
func (r *recorder) ChannelTime() (busy, total time.Duration, ok bool) {
	if inner, ok := r.Radio.(radio.LoadMeter); ok {
		return inner.ChannelTime()
	}
	return 0, 0, false
}
