// Package demo tells the story of a small fleet, with a real authority and real
// daemons. Every number that it shows is read from them, and an act fails if
// what it describes does not happen.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon/api"
	"github.com/v2vauth/obud/internal/format/capture"
	"github.com/v2vauth/obud/internal/tool/sim"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/radio/loopback"
)

// The story needs a culprit, a witness and a car out of coverage.
const (
	MinVehicles = 3
	MaxVehicles = 100
)

// Options choose the fleet and the output.
type Options struct {
	Vehicles int
	Profile  pseudonym.Profile
	Pcap     io.Writer // gets every frame on the air, if not nil
	JSON     bool
	Stay     bool // after the story, serve applications until the context ends
	Out      io.Writer
}

// Validate checks the number of vehicles.
func (o Options) Validate() error {
	if o.Vehicles < MinVehicles || o.Vehicles > MaxVehicles {
		return fmt.Errorf("the demo takes from %d to %d vehicles, not %d", MinVehicles, MaxVehicles, o.Vehicles)
	}
	return nil
}

// A show is the demo in progress.
type show struct {
	Options
	*narrator
	fleet *sim.Fleet
	// outsider is a radio with no keys.
	outsider *loopback.Radio
	// heard is the latest message of the culprit's that the witness received.
	heard client.Event
	// copied are the vehicles whose cards the thief has.
	copied []string
}

func (s *show) culprit() *sim.Vehicle { return s.fleet.Vehicles[0] }
func (s *show) witness() *sim.Vehicle { return s.fleet.Vehicles[1] }
func (s *show) remote() *sim.Vehicle  { return s.fleet.Vehicles[len(s.fleet.Vehicles)-1] }

// others is how many vehicles hear each frame.
func (s *show) others() uint64 { return uint64(s.Vehicles - 1) }

var acts = []struct {
	name, title string
	play        func(*show, context.Context) error
}{
	{"enrol", "Cars enrol with the authority", (*show).enrol},
	{"traffic", "They broadcast, and verify each other", (*show).traffic},
	{"frame", "What one frame carries", (*show).frame},
	{"tamper", "An outsider alters a frame", (*show).tamper},
	{"replay", "An outsider replays a frame", (*show).replay},
	{"report", "A car lies, is reported, and is traced", (*show).report},
	{"revoke", "The operator revokes it", (*show).revoke},
	{"rejoin", "Repaired, it rejoins", (*show).rejoin},
	{"forge", "A thief copies two cards, and forges", (*show).forge},
	{"suspect", "The forgeries give a card away", (*show).suspect},
	{"platoon", "Some cars form a private platoon", (*show).platoon},
}

// Run plays the demo, with valid options. It leaves no file behind but the capture.
func Run(ctx context.Context, o Options) (err error) {
	dir, err := os.MkdirTemp("", "obud-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	params := pseudonym.DefaultParams()
	params.Profile, params.Step, params.Window = o.Profile, time.Second, time.Hour
	params.Threshold = pseudonym.DefaultThreshold
	fleet, err := sim.New(ctx, sim.Config{Dir: dir, Params: params, ReportInterval: reportInterval})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, fleet.Close()) }()
	if o.Pcap != nil {
		stop, tapErr := record(fleet.Air, o.Pcap)
		if tapErr != nil {
			return tapErr
		}
		defer func() { err = errors.Join(err, stop()) }()
	}

	s := &show{Options: o, narrator: &narrator{out: o.Out, json: o.JSON}, fleet: fleet, outsider: fleet.Air.Attach()}
	defer s.outsider.Close()
	for _, act := range acts {
		s.begin(act.name, act.title)
		err := act.play(s, ctx)
		if ctx.Err() != nil {
			return errors.New("interrupted")
		}
		if err != nil {
			return fmt.Errorf("the demo's step %q failed: %w", act.name, err)
		}
		if err := s.end(); err != nil {
			return err
		}
	}
	if o.Stay {
		if err := s.stay(ctx); err != nil {
			return err
		}
	}
	return s.summarise(s.totals())
}

func record(air *loopback.Medium, to io.Writer) (stop func() error, _ error) {
	w, err := capture.NewWriter(to)
	if err != nil {
		return nil, err
	}
	remove := air.Tap(func(f loopback.Frame) {
		if err == nil {
			err = w.Write(f.Time, capture.Sent, f.WSM)
		}
	})
	return func() error { remove(); return err }, nil
}

// stay gives each vehicle a real socket, and keeps one of them talking.
func (s *show) stay(ctx context.Context) error {
	s.begin("stay", "The fleet stays up for your applications, until Ctrl-C")
	var sockets []string
	for _, v := range s.fleet.Vehicles {
		path := filepath.Join(s.fleet.Dir, v.Name+".sock")
		l, err := api.Listen(path, "")
		if err != nil {
			return err
		}
		v.Serve(l)
		sockets = append(sockets, path)
	}
	s.step.Sockets, s.step.AuthorityDir = sockets, s.fleet.AuthorityDir()
	s.say("%s sends a message every second. In other terminals, try:", s.remote().Name)
	s.say("  obud listen --socket %s", sockets[0])
	s.say("  obud send --socket %s hello", sockets[1])
	s.say("  curl --unix-socket %s http://obud/v1/status", sockets[0])
	s.say("  aad --dir %s vehicle list", s.fleet.AuthorityDir())
	if err := s.end(); err != nil {
		return err
	}
	for n := 1; pause(ctx, time.Second); n++ {
		if err := send(ctx, s.remote(), fmt.Sprintf("all clear %d", n)); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}
