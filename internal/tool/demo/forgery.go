package demo

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/suspect"
	"github.com/v2vauth/obud/internal/forge"
	"github.com/v2vauth/obud/internal/tool/sim"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

const (
	forgeries = 100
	// reportInterval stands for the minute over which a daemon samples forgeries.
	reportInterval = 400 * time.Millisecond
)

func (s *show) forge(ctx context.Context) error {
	p := s.fleet.Params
	keys, held := p.TagKeys()
	if keys == 0 {
		s.say("The %s profile has no tags, so one copied card can fool every car. Try --profile guarded.", p.Profile)
		return nil
	}
	vans, err := s.parkVans(ctx, "van-1", "van-2")
	if err != nil {
		return err
	}
	pause(ctx, 500*time.Millisecond) // the car that has just rejoined drops the ticks of its last session as stale
	now := pseudonym.TickAt(time.Now())
	thief, err := sim.CopyCards(now, vans...)
	if err != nil {
		return err
	}
	stolen := thief.Keys()
	s.say("%s and %s are enrolled and parked. A thief copies their SD cards.", vans[0].Name, vans[1].Name)
	s.say("Each card holds %d of this period's %d tag keys, so the thief has %d, and must guess the other tags.", held, keys, stolen.Len())

	random := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	dropped, err := s.expect(ctx, pseudonym.BadTags, forgeries*uint64(s.Vehicles), func() error {
		for range forgeries {
			wsm, err := wsmp.AppendUnsecured(nil, bsmPSID, thief.Forge(bsmPSID, []byte("crash ahead"), now, forge.Plan{}, random))
			if err == nil {
				err = s.outsider.Send(wsm, 0)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		s.say("It forges %q %d times, under no car's name. Each has about 1 chance in %.0f of fooling a given car.", "crash ahead", forgeries, 1/p.ForgeryChanceWith(len(vans)))
		s.say("The cars drop all %d copies. (Drop reason: tags.)", dropped)
	}
	return err
}

// parkVans enrols vehicles and switches them off. They take no other part in the story.
func (s *show) parkVans(ctx context.Context, names ...string) (vans []*sim.Vehicle, _ error) {
	for _, name := range names {
		van, err := s.fleet.Add(ctx, name)
		if err == nil {
			err = van.Stop()
		}
		if err != nil {
			return nil, err
		}
		vans = append(vans, van)
	}
	s.fleet.Vehicles, s.copied = s.fleet.Vehicles[:s.Vehicles], names
	return vans, nil
}

func (s *show) suspect(ctx context.Context) error {
	if suspect.Supported(s.fleet.Params) != nil {
		s.say("With no tags, a forgery does not show whose keys made it.")
		return nil
	}
	var found authority.Inquiry
	err := await(ctx, "a suspect", func() (_ bool, err error) {
		if !pause(ctx, reportInterval) || slices.ContainsFunc(s.fleet.Vehicles, reportsWait) {
			return false, nil
		}
		found, err = s.fleet.Authority.Suspects(ctx, authority.DefaultSuspectPeriods, func(int, int) {})
		return len(found.Suspects) > 0, err
	})
	if err != nil {
		return err
	}
	s.say("Each car reports a random few of the forgeries by itself. (Outside the demo, that takes a minute or two.)")
	s.say("A forgery's tags are right on the thief's keys, and the authority knows who holds which. `aad suspect list` names:")
	for _, named := range found.Suspects {
		if !slices.Contains(s.copied, named.Vehicle) {
			return fmt.Errorf("%s is named, and its card was not copied", named.Vehicle)
		}
		s.say("  %s, with strength %.1f, on %d reports from %d cars. From strength %d, a unit is a suspect.",
			named.Vehicle, named.Strength, named.Reports, named.Reporters, suspect.MinStrength)
	}
	entries := s.witness().Daemon.Status().Blacklist.Entries
	for _, named := range found.Suspects {
		if _, err := s.fleet.Authority.Revoke(ctx, named.Vehicle, "its card was copied"); err != nil {
			return err
		}
		entries++
		if err := awaitAll(ctx, "the blacklist", s.fleet.Vehicles, func(s client.Status) bool { return s.Blacklist.Entries == entries }); err != nil {
			return err
		}
		s.say("The operator revokes %s, and every car has its blacklist entry.", named.Vehicle)
	}
	s.say("A revoked card gets no more keys. Those that it has serve the thief until they run out.")
	return nil
}

func reportsWait(v *sim.Vehicle) bool { return v.Daemon.Status().Reports.Queued > 0 }
