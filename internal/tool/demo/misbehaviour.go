package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/tool/sim"
	"github.com/v2vauth/obud/pseudonym"
)

func (s *show) report(ctx context.Context) error {
	const lie, reason = "ice on the bridge", "there is no ice"
	if _, err := s.tell(ctx, lie); err != nil {
		return err
	}
	s.say("A car broadcasts %q. It verifies, but it is false.", lie)
	if err := s.witness().App.Report(ctx, client.Report{ID: s.heard.ID, Reason: reason}); err != nil {
		return err
	}
	s.say("%s's application cannot tell who sent it, but reports message %s.", s.witness().Name, s.heard.ID)

	var traced store.Report
	err := await(ctx, "the report to be traced", func() (bool, error) {
		for r, err := range s.fleet.Authority.Reports(ctx, s.culprit().Name) {
			traced = r
			if err != nil || r.Reason == reason {
				return true, err
			}
		}
		return false, nil
	})
	if err == nil && traced.Verdict != store.Proven {
		err = fmt.Errorf("the verdict is %s", traced.Verdict)
	}
	if err == nil {
		s.say("The authority, and only the authority, can trace the frame: it is %s's, verdict %q.", traced.VehicleName, traced.Verdict)
		pause(ctx, 500*time.Millisecond)
	}
	return err
}

func (s *show) revoke(ctx context.Context) error {
	culprit, remote := s.culprit(), s.remote()
	remote.SetCoverage(false)
	defer remote.SetCoverage(true)
	start := time.Now()
	if _, err := s.fleet.Authority.Revoke(ctx, culprit.Name, "false hazard warnings"); err != nil {
		return err
	}
	covered := s.fleet.Vehicles[1 : s.Vehicles-1]
	if err := awaitAll(ctx, "the blacklist", covered, func(s client.Status) bool { return s.Blacklist.Entries == 1 }); err != nil {
		return err
	}
	s.say("%d cars in coverage have %s's blacklist entry after %d ms.", len(covered), culprit.Name, time.Since(start).Milliseconds())
	if err := awaitAll(ctx, "the relayed entry", []*sim.Vehicle{remote}, func(s client.Status) bool { return s.Blacklist.Learned == 1 }); err != nil {
		return err
	}
	s.say("%s has no coverage, and learns the signed entry from a neighbour after %d ms.", remote.Name, time.Since(start).Milliseconds())

	dropped, err := s.expect(ctx, pseudonym.Blacklisted, s.others(), func() error { return send(ctx, culprit, "more ice") })
	if err == nil {
		err = awaitAll(ctx, "the culprit to learn", []*sim.Vehicle{culprit}, func(s client.Status) bool { return s.State == client.Revoked })
	}
	if err == nil {
		s.say("%s sends again. %d cars recognise it by the idnt check, and drop the frame (idnt).", culprit.Name, dropped)
		s.say("Its own status says %q.", culprit.Daemon.Status().State)
		pause(ctx, 500*time.Millisecond)
	}
	return err
}

func (s *show) rejoin(ctx context.Context) error {
	culprit := s.culprit()
	ticket, err := s.fleet.Authority.Rejoin(ctx, culprit.Name)
	if err != nil {
		return err
	}
	if err := culprit.Enroll(ctx, ticket); err != nil {
		return err
	}
	delivered, err := s.tell(ctx, "road clear")
	if err == nil {
		s.say("With a new enrolment token, %s enrols again as generation %d. Its old keys stay blacklisted.", culprit.Name, culprit.Daemon.Status().Generation)
		if n := culprit.Daemon.Status().Dropped[string(pseudonym.NoKeys)]; n > 0 {
			s.say("While it fetched its new keys, it could not verify %d of the frames that it heard (no_keys).", n)
		}
		s.say("%d cars verify its next message.", delivered)
	}
	return err
}

func awaitAll(ctx context.Context, what string, vehicles []*sim.Vehicle, holds func(client.Status) bool) error {
	return await(ctx, what, func() (bool, error) {
		for _, v := range vehicles {
			if !holds(v.Daemon.Status()) {
				return false, nil
			}
		}
		return true, nil
	})
}
