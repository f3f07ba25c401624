package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/tool/sim"
	"github.com/v2vauth/obud/pseudonym"
)

const platoonName = "platoon"

// platoon leaves the last car outside the cluster, however few there are.
func (s *show) platoon(ctx context.Context) error {
	members, outside := s.fleet.Vehicles[:min(s.Vehicles-1, 4)], s.remote()
	founders := members[:min(len(members), 3)]
	request := client.ClusterRequest{Name: platoonName, ClusterTerms: client.ClusterTerms{Founders: len(founders)}}
	for _, v := range founders {
		if _, err := v.App.FormCluster(ctx, request); err != nil {
			return err
		}
	}
	if err := awaitToken(ctx, founders); err != nil {
		return err
	}
	cluster := founders[0].Daemon.Memberships()[0]
	s.say("%d cars found the cluster %q. The authority gives each a share, and none of them the key.", cluster.Members, platoonName)
	s.say("They work out the key, the cluster token, over the air: it takes any %d of them, and there is no leader.", cluster.Threshold)
	for _, v := range members[len(founders):] {
		start := time.Now()
		if _, err := v.App.JoinCluster(ctx, client.ClusterRequest{Name: platoonName}); err != nil {
			return err
		}
		if err := awaitToken(ctx, members); err != nil {
			return err
		}
		s.say("%s joins, and has the cluster token after %d ms.", v.Name, time.Since(start).Milliseconds())
	}

	for _, v := range members {
		v.SetCoverage(false)
		defer v.SetCoverage(true)
	}
	before := outside.Daemon.Status()
	s.say("The platoon drives out of coverage. Its cluster token still changes every %v.", s.fleet.Params.Step)
	for i, text := range []string{"close up to 10 m", "braking in 2 s"} {
		pause(ctx, time.Until(time.Now().Truncate(s.fleet.Params.Step).Add(s.fleet.Params.Step+pseudonym.TickLength)))
		if err := awaitToken(ctx, members); err != nil {
			return err
		}
		read, err := s.expect(ctx, pseudonym.Accepted, uint64(len(members)-1), func() error {
			_, err := members[i].App.Send(ctx, client.Outgoing{Cluster: platoonName, PSID: bsmPSID, Payload: []byte(text)})
			return err
		})
		if err != nil {
			return err
		}
		s.say("Under a new cluster token, %s sends %q. Members that read it: %d.", members[i].Name, text, read)
	}
	after := outside.Daemon.Status()
	heard, read := after.Control-before.Control, after.Delivered-before.Delivered
	if heard == 0 || read > 0 {
		return fmt.Errorf("%s, outside the cluster, verified %d frames and read %d", outside.Name, heard, read)
	}
	s.say("%s is enrolled, but no member. It verifies %d frames meanwhile, and can read %d.", outside.Name, heard, read)
	return nil
}

func awaitToken(ctx context.Context, members []*sim.Vehicle) error {
	return awaitAll(ctx, "the cluster token", members, func(s client.Status) bool {
		return len(s.Clusters) == 1 && s.Clusters[0].State == client.ClusterReady
	})
}
