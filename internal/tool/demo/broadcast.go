package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/pseudonym"
)

func (s *show) enrol(ctx context.Context) error {
	for i := range s.Vehicles {
		if _, err := s.fleet.Add(ctx, fmt.Sprintf("car-%d", i+1)); err != nil {
			return err
		}
	}
	status := s.culprit().Daemon.Status()
	s.say("One authority and %d daemons run in this process, on a radio in memory, in the %s profile.", len(s.fleet.Vehicles), status.Profile)
	s.say("Each car spent a one-time enrolment token, and got the time and keys for %d periods of %v minutes.", status.Credentials.Periods, s.fleet.Params.Period.Minutes())
	return nil
}

func (s *show) traffic(ctx context.Context) error {
	const rounds = 20
	s.say("Each car sends ten safety messages a second. None has a certificate, a signature or a name.")
	delivered, err := s.expect(ctx, pseudonym.Accepted, rounds*uint64(s.Vehicles)*s.others(), func() error {
		for round := 0; round < rounds && pause(ctx, 100*time.Millisecond); round++ {
			for i, v := range s.fleet.Vehicles {
				if err := send(ctx, v, fmt.Sprintf("lane %d, %d km/h", 1+i%3, 80+round+i)); err != nil {
					return err
				}
			}
		}
		return nil
	})
	if err == nil {
		s.say("%d messages were sent, and the cars that heard them verified all %d copies.", s.totals().Sent, delivered)
	}
	return err
}

func (s *show) frame(ctx context.Context) error {
	const message = "hard braking ahead"
	var twice [2]pseudonym.Sealed
	for i := range twice {
		if _, err := s.tell(ctx, message); err != nil {
			return err
		}
		f, _ := frame.Open(nil, s.heard.Frame, 0)
		twice[i], _ = s.fleet.Params.Split(f.Data)
	}
	a, b := twice[0], twice[1]
	s.say("%s sends %q twice. Each frame is %d bytes, and ends in Spl = <pseudonym, vno>:", s.culprit().Name, message, len(s.heard.Frame))
	const row = "  %-8s %5v  %-15s %-15s %s"
	s.say(row, "", "bytes", "first frame", "second frame", "what it is for")
	for _, field := range []struct {
		name, use string
		a, b      []byte
	}{
		{"residue", "pseudonym: must pass the Legendre check", a.Residue, b.Residue},
		{"mark", "pseudonym: proves the sender to the authority", a.Mark, b.Mark},
		{"handle", "pseudonym: masked; finds a blacklisted car", a.Handle, b.Handle},
		{"tags", "pseudonym: stop forgery with stolen keys", a.Tags, b.Tags},
		{"vno", "a keyed hash of the whole message", a.Vno, b.Vno},
	} {
		if len(field.a) == 0 {
			continue
		}
		if bytes.Equal(field.a, field.b) {
			return fmt.Errorf("the %s repeated", field.name)
		}
		s.say(row, field.name, len(field.a), fmt.Sprintf("%x..", field.a[:6]), fmt.Sprintf("%x..", field.b[:6]), field.use)
	}
	s.say("No field repeats, so a roadside listener cannot tell that one car sent both.")
	pause(ctx, time.Second)
	return nil
}

func (s *show) tamper(ctx context.Context) error {
	const was, becomes = "speed 130 km/h", "speed 030 km/h"
	if _, err := s.tell(ctx, was); err != nil {
		return err
	}
	altered := bytes.Replace(s.heard.Frame, []byte(was), []byte(becomes), 1)
	if bytes.Equal(altered, s.heard.Frame) {
		return errors.New("the payload is not in the frame")
	}
	dropped, err := s.expect(ctx, pseudonym.BadVno, uint64(s.Vehicles), func() error { return s.outsider.Send(altered, 0) })
	if err == nil {
		s.say("A radio with no keys hears %q, changes it to %q and sends it on.", was, becomes)
		s.say("%d cars drop it, because its vno no longer fits. (Drop reason: vno.)", dropped)
		pause(ctx, 500*time.Millisecond)
	}
	return err
}

func (s *show) replay(ctx context.Context) error {
	if _, err := s.tell(ctx, "emergency stop"); err != nil {
		return err
	}
	dropped, err := s.expect(ctx, pseudonym.Replay, s.others(), func() error { return s.outsider.Send(s.heard.Frame, 0) })
	if err == nil {
		s.say("It records %q and sends it again, unchanged.", s.heard.Payload)
		s.say("%d cars drop it as seen before (replay), and its sender knows its own frame (echo).", dropped)
		pause(ctx, 500*time.Millisecond)
	}
	return err
}
