package authority

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/blake2b"

	"github.com/v2vauth/obud/cluster"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
	"github.com/v2vauth/obud/pseudonym"
)

const (
	// An ended cluster stays among its members' memberships for endedShown, and
	// in the database for endedKept.
	endedShown = 10 * time.Minute
	endedKept  = 24 * time.Hour

	maxCachedDeals = 128 // each about 90 kB with the default terms
)

// clusterState is what a Service keeps in memory for clusters. Its zero value works.
type clusterState struct {
	cfms  limiter[uint32]
	saved signal // this process has changed a cluster
	// A change wakes the long polls of the cluster's own members, and of the few
	// others that share a signal with one.
	members [4096]signal

	mu    sync.Mutex
	deals map[dealKey]func() (*cluster.Deal, error)
}

type dealKey struct {
	charter cluster.Charter
	store.Deal
}

func (c *clusterState) signalOf(vehicle uint32) *signal {
	return &c.members[vehicle%uint32(len(c.members))]
}

func (s *Service) dealer() cluster.Dealer {
	return cluster.Dealer{
		Secret:     s.issuer.Secret("cluster dealer"),
		SigningKey: s.issuer.SigningKey(),
		StepSecret: func(step uint64) [32]byte { return s.issuer.StepSecret(pseudonym.Step(step)) },
	}
}

// deal computes a deal once for all the members that ask for it.
func (s *Service) deal(key dealKey) (*cluster.Deal, error) {
	c := &s.clusters
	c.mu.Lock()
	get := c.deals[key]
	if get == nil {
		if c.deals == nil {
			c.deals = make(map[dealKey]func() (*cluster.Deal, error))
		}
		for other := range c.deals {
			if len(c.deals) < maxCachedDeals {
				break
			}
			delete(c.deals, other)
		}
		get = sync.OnceValues(func() (*cluster.Deal, error) { return s.dealer().Deal(key.charter, key.Number, key.From) })
		c.deals[key] = get
	}
	c.mu.Unlock()
	return get()
}

// liveDeals returns the deals that a seat can still use.
func (s *Service) liveDeals(ctx context.Context, c store.Cluster, seat store.Seat, now time.Time) ([]store.Deal, error) {
	if len(c.ID) == 0 || !now.Before(c.Ends) {
		return nil, nil
	}
	step := max(stepAt(s.params, now.Add(-s.params.Freshness)), stepAt(s.params, pseudonym.Tick(seat.Admitted).Time()))
	return store.Collect(s.store.DealsFor(ctx, seat.Key, step))
}

func (s *Service) clusterGrant(c *call) ([]byte, error) {
	number, err := c.number("deal", math.MaxUint32)
	if err != nil {
		return nil, err
	}
	seat, err := ownSeat(c, s.store.Reader)
	if err != nil {
		return nil, err
	}
	cl, err := s.store.Cluster(c.ctx, seat.Cluster)
	if err != nil {
		return nil, err
	}
	deals, err := s.liveDeals(c.ctx, cl, seat, c.received)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(deals, func(d store.Deal) bool { return uint64(d.Number) == number })
	if i < 0 {
		return nil, uplink.ErrNotMember.Saying("this vehicle has no part in deal %d of cluster %q", number, cl.Name)
	}
	charter := cluster.Charter{ID: cluster.ID(cl.ID), Threshold: cl.Threshold, Steps: cl.Steps, First: cl.FirstStep, Step: s.params.Step}
	var grant *cluster.Grant
	err = s.compute(c, func() error {
		deal, err := s.deal(dealKey{charter, deals[i]})
		if err == nil {
			grant, err = deal.Grant(seat.Vehicle, max(seat.Admitted, uint64(s.params.StepStart(pseudonym.Step(cl.FirstStep)))))
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return grant.MarshalBinary()
}

func describeCluster(c store.Cluster) uplink.Cluster {
	return uplink.Cluster{
		Name: c.Name, Formed: len(c.ID) > 0, Members: c.Members, Invitation: len(c.Invitation) > 0, Ends: c.Ends,
		ClusterTerms: uplink.ClusterTerms{Founders: c.Founders, Threshold: c.Threshold, Steps: c.Steps, MaxMembers: c.MaxMembers},
	}
}

func (s *Service) listClusters(c *call) ([]byte, error) {
	list := []uplink.Cluster{}
	for cl, err := range s.store.Clusters(c.ctx, c.received, uplink.MaxListedClusters) {
		if err != nil {
			return nil, err
		}
		list = append(list, describeCluster(cl))
	}
	return json.Marshal(list)
}

func (s *Service) memberships(c *call) ([]byte, error) {
	var answer uplink.Memberships
	err := s.longPoll(c, s.clusters.signalOf(c.vehicle.Number), func(ctx context.Context) (done bool, err error) {
		if answer.Items, err = s.membershipsOf(ctx, c.vehicle.Number); err != nil {
			return false, err
		}
		encoded, err := json.Marshal(answer.Items)
		sum := blake2b.Sum256(encoded)
		answer.Version = hex.EncodeToString(sum[:12])
		return answer.Version != c.query.Get("version"), err
	})
	if err != nil {
		return nil, err
	}
	return json.Marshal(answer)
}

// membershipsOf returns a vehicle's clusters, each name once, and a few that have ended.
func (s *Service) membershipsOf(ctx context.Context, vehicle uint32) ([]uplink.Membership, error) {
	now := time.Now()
	seats, err := store.Collect(s.store.SeatsOf(ctx, vehicle, now.Add(-endedShown)))
	if err != nil {
		return nil, err
	}
	items := []uplink.Membership{}
	for _, seat := range seats[:min(len(seats), 2*uplink.MaxMemberships)] {
		c, err := s.store.Cluster(ctx, seat.Cluster)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(items, func(m uplink.Membership) bool { return m.Name == c.Name }) {
			continue
		}
		m := uplink.Membership{Cluster: describeCluster(c), Seat: seat.Key, ID: hex.EncodeToString(c.ID), Founder: seat.Admitted == 0, Votes: c.Votes}
		deals, err := s.liveDeals(ctx, c, seat, now)
		if err != nil {
			return nil, err
		}
		var notices []cluster.Notice
		for _, d := range deals {
			m.Deals = append(m.Deals, d.Number)
			notices = append(notices, s.dealer().Announce(cluster.ID(c.ID), d.Number, d.From))
		}
		if m.Dissolved = c.Dissolved; c.Dissolved {
			notices = append(notices, s.dealer().Dissolve(cluster.ID(c.ID), stepAt(s.params, c.Ends)))
		}
		for _, n := range notices {
			encoded, _ := n.MarshalBinary()
			m.Notices = append(m.Notices, encoded)
		}
		items = append(items, m)
	}
	return items, nil
}

// watchClusters wakes the members of the clusters that any process changes. Losing
// the database wakes them all, so that they move to another replica.
func (s *Service) watchClusters() {
	const unknown = -1
	seen := int64(unknown)
	ticker := time.NewTicker(s.options.PollInterval)
	defer ticker.Stop()
	for s.open.Err() == nil {
		saved := s.clusters.saved.next()
		latest, err := s.wakeMembers(seen)
		if err != nil {
			s.complain("cannot watch the clusters", "error", err)
			latest = unknown
		}
		if (seen == unknown) != (latest == unknown) {
			for i := range s.clusters.members {
				s.clusters.members[i].wake()
			}
		}
		seen = latest
		select {
		case <-ticker.C:
		case <-saved:
		case <-s.open.Done():
		}
	}
}

// wakeMembers wakes those whose clusters have changed since the count of changes
// was seen, unless that is negative, and returns the count now.
func (s *Service) wakeMembers(seen int64) (int64, error) {
	ctx, cancel := context.WithTimeout(s.open, workTimeout)
	defer cancel()
	latest, err := s.store.ClusterChanges(ctx)
	if err != nil || seen < 0 || latest == seen {
		return latest, err
	}
	seats, err := store.Collect(s.store.SeatsChanged(ctx, seen))
	for _, seat := range seats {
		s.clusters.signalOf(seat.Vehicle).wake()
	}
	return latest, err
}
