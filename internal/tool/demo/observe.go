package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/tool/sim"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	bsmPSID = 0x20
	// patience is how long the demo waits for a step before it fails.
	patience = 20 * time.Second
)

// totals sums the daemons' counters.
type totals struct {
	Sent      uint64            `json:"sent"`
	Delivered uint64            `json:"delivered"`
	Dropped   map[string]uint64 `json:"dropped"`
}

func (s *show) totals() totals {
	t := totals{Dropped: map[string]uint64{}}
	for _, v := range s.fleet.Vehicles {
		status := v.Daemon.Status()
		t.Sent += status.Sent
		t.Delivered += status.Delivered
		for reason, n := range status.Dropped {
			t.Dropped[reason] += n
		}
	}
	return t
}

func (t totals) count(outcome pseudonym.Reason) uint64 {
	if outcome == pseudonym.Accepted {
		return t.Delivered
	}
	return t.Dropped[string(outcome)]
}

// expect runs act, and waits for the daemons to count an outcome want times more.
// It returns what they counted, and fails if a frame to be dropped is delivered.
func (s *show) expect(ctx context.Context, outcome pseudonym.Reason, want uint64, act func() error) (got uint64, _ error) {
	before := s.totals()
	if err := act(); err != nil {
		return 0, err
	}
	var after totals
	err := await(ctx, fmt.Sprintf("%d frames to be counted (reason %q)", want, outcome), func() (bool, error) {
		after = s.totals()
		got = after.count(outcome) - before.count(outcome)
		return got >= want, nil
	})
	if err != nil {
		err = fmt.Errorf("%w: %d were, and the drops went from %v to %v", err, got, before.Dropped, after.Dropped)
	}
	if wrong := after.Delivered - before.Delivered; outcome != pseudonym.Accepted && wrong > 0 {
		return got, fmt.Errorf("%d frames were delivered that should have been dropped", wrong)
	}
	return got, err
}

func await(ctx context.Context, what string, happened func() (bool, error)) error {
	for end := time.Now().Add(patience); ; {
		if ok, err := happened(); ok || err != nil {
			return err
		}
		if time.Now().After(end) || !pause(ctx, 5*time.Millisecond) {
			return fmt.Errorf("waited in vain for %s", what)
		}
	}
}

// pause is false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func send(ctx context.Context, v *sim.Vehicle, payload string) error {
	_, err := v.App.Send(ctx, client.Outgoing{PSID: bsmPSID, Payload: []byte(payload)})
	return err
}

// tell has the culprit send a message that every other vehicle delivers, and
// keeps it as the witness's application got it.
func (s *show) tell(ctx context.Context, payload string) (delivered uint64, _ error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	stream, err := s.witness().App.Listen(ctx, client.Filter{Frames: true})
	if err != nil {
		return 0, err
	}
	defer stream.Close()
	delivered, err = s.expect(ctx, pseudonym.Accepted, s.others(), func() error { return send(ctx, s.culprit(), payload) })
	for s.heard = (client.Event{}); err == nil && string(s.heard.Payload) != payload; {
		s.heard, err = stream.Next()
	}
	return delivered, err
}
