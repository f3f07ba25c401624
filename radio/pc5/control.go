package pc5

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/v2vauth/obud/radio"
)

// A start command that failed is tried again after firstRetry, and then at twice
// the interval each time, up to lastRetry.
const (
	firstRetry = time.Second
	lastRetry  = time.Minute
)

// settle lets the watcher catch up with what a start command did to the interface,
// which would otherwise pass for a new reset and have the command run for ever.
const settle = 500 * time.Millisecond

// maxHold is the longest that a frame waits for a new layer-2 id. A safety message
// that is any later has been overtaken by the next.
const maxHold = 100 * time.Millisecond

var errStarting = errors.New("waiting for start_command to finish")

// control runs the vendor's commands, one at a time.
type control struct {
	config          *Config
	restart, rotate chan struct{}

	mu        sync.Mutex
	startErr  error // nil once the flows are set up
	rotateErr error
	rotating  chan struct{} // nil unless a rotation is due or running; closed at its end
	holdUntil time.Time
	sentEarly bool // a frame went out before the last rotation ended
}

func newControl(config *Config) *control {
	c := &control{config: config, restart: make(chan struct{}, 1), rotate: make(chan struct{}, 1)}
	c.start()
	return c
}

// signal leaves one request waiting, however often it is called.
func signal(requests chan struct{}) {
	select {
	case requests <- struct{}{}:
	default:
	}
}

// start has the flows set up, and holds the radio down until they are. It does
// nothing while that is under way, since the command may itself reset the modem.
func (c *control) start() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.config.StartCommand) > 0 && !errors.Is(c.startErr, errStarting) {
		c.startErr = errStarting
		signal(c.restart)
	}
}

func (c *control) loop(ctx context.Context) {
	var retry <-chan time.Time
	pause := firstRetry
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-retry:
			signal(c.restart)
		case <-c.restart:
			if c.runStart(ctx) {
				retry, pause = nil, firstRetry
			} else {
				retry, pause = time.After(pause), min(2*pause, lastRetry)
			}
		case <-c.rotate:
			c.runRotate(ctx)
		}
	}
}

func (c *control) runStart(ctx context.Context) (ok bool) {
	err := run(ctx, c.config.StartCommand, c.config.CommandTimeout)
	if err == nil {
		c.setStartErr(errStarting)
		select {
		case <-time.After(settle):
		case <-ctx.Done():
		}
	} else if ctx.Err() == nil {
		err = fmt.Errorf("start_command failed, and will be tried again: %w", err)
		c.config.Log.Warn("radio is down", "problem", err)
	}
	c.setStartErr(err)
	return err == nil
}

func (c *control) setStartErr(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.startErr = err
}

func (c *control) runRotate(ctx context.Context) {
	err := run(ctx, c.config.RotateCommand, c.config.CommandTimeout)
	if err != nil && ctx.Err() == nil {
		c.config.Log.Warn("rotate_command failed, so the layer-2 id links this period to the last", "error", err)
	}
	c.rotated(err)
}

// beginRotation has the layer-2 id changed, and holds frames back meanwhile.
func (c *control) beginRotation() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.rotating == nil {
		c.rotating = make(chan struct{})
	}
	c.holdUntil, c.sentEarly = time.Now().Add(maxHold), false
	signal(c.rotate)
}

func (c *control) rotated(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rotateErr = err
	if len(c.rotate) == 0 {
		close(c.rotating)
		c.rotating = nil
	}
}

// awaitRotation returns when no rotation is under way, or maxHold after one began.
func (c *control) awaitRotation() {
	c.mu.Lock()
	rotating, until := c.rotating, c.holdUntil
	c.mu.Unlock()
	if rotating == nil {
		return
	}
	select {
	case <-rotating:
	case <-time.After(time.Until(until)):
		c.mu.Lock()
		defer c.mu.Unlock()
		c.sentEarly = c.sentEarly || c.rotating != nil
	}
}

// problem says why there are no flows to send on, or returns nil.
func (c *control) problem() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.startErr
}

func (c *control) describe(s *radio.Status) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A failed command explains a missing interface better than the reverse.
	if c.startErr != nil && (s.Up || !errors.Is(c.startErr, errStarting)) {
		s.Up, s.Problem = false, c.startErr.Error()
	}
	if len(c.config.StartCommand) == 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf(
			"there is no start_command: nothing may reach the air unless another program holds a flow on port %d and a subscription on port %d",
			c.config.SourcePort, c.config.ReceivePort))
	}
	switch {
	case len(c.config.RotateCommand) == 0:
		s.Warnings = append(s.Warnings, "there is no rotate_command: the layer-2 id does not change with the period, and links this unit's frames")
	case c.rotateErr != nil:
		s.Warnings = append(s.Warnings, "rotate_command failed, so the layer-2 id links this period to the last: "+c.rotateErr.Error())
	case c.sentEarly:
		s.Warnings = append(s.Warnings, fmt.Sprintf("rotate_command took over %v, so the layer-2 id may link this period to the last; make it quicker", maxHold))
	default:
		s.Warnings = append(s.Warnings, "the layer-2 id links this unit's frames within a period")
	}
}
