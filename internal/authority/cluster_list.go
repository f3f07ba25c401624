package authority

import (
	"context"
	"encoding/hex"
	"iter"
	"math"
	"time"

	"github.com/v2vauth/obud/internal/authority/clusters"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/uplink"
)

// ClusterInfo is what the operator sees of a cluster.
type ClusterInfo struct {
	Name  string `json:"name"`
	ID    string `json:"id"`    // empty until formed
	State string `json:"state"` // forming, running, ending, ended, dissolved or abandoned
	uplink.ClusterTerms
	Members    []string  `json:"members"`
	Votes      int       `json:"votes"` // founders that have left or voted to dissolve
	Deal       uint32    `json:"deal"`  // the latest, counted from zero
	Invitation bool      `json:"invitation"`
	Ends       time.Time `json:"ends"`
}

// Clusters yields the current clusters by name, and with ended those of the last day too.
func (s *Service) Clusters(ctx context.Context, ended bool) iter.Seq2[ClusterInfo, error] {
	return func(yield func(ClusterInfo, error) bool) {
		after := time.Now()
		if ended {
			after = after.Add(-clusters.EndedKept)
		}
		for c, err := range s.store.Clusters().EndingAfter(ctx, after, math.MaxInt32) {
			var info ClusterInfo
			if err == nil {
				info, err = s.clusterInfo(ctx, c)
			}
			if !yield(info, err) || err != nil {
				return
			}
		}
	}
}

func (s *Service) clusterInfo(ctx context.Context, c store.Cluster) (ClusterInfo, error) {
	public := clusters.Describe(c)
	info := ClusterInfo{
		Name: c.Name, ID: hex.EncodeToString(c.ID), State: clusterPhase(c, time.Now()), ClusterTerms: public.ClusterTerms,
		Members: []string{}, Votes: c.Votes, Invitation: public.Invitation, Ends: c.Ends,
	}
	seats, err := store.Collect(s.store.Clusters().SeatsIn(ctx, c.Number))
	for _, seat := range seats {
		if !seat.Gone {
			info.Members = append(info.Members, seat.Name)
		}
	}
	if err != nil || !public.Formed {
		return info, err
	}
	last, err := s.store.Clusters().LastDeal(ctx, c.Number)
	info.Deal = last.Number
	return info, err
}

func clusterPhase(c store.Cluster, now time.Time) string {
	current, over := "running", "ended"
	if len(c.ID) == 0 {
		current, over = "forming", "abandoned"
	} else if c.Dissolved {
		current, over = "ending", "dissolved"
	}
	if now.Before(c.Ends) {
		return current
	}
	return over
}

// ClusterPage returns a page of the clusters that are current or ended in the last
// day, newest first, and the Before of the next page, which is zero if there is none.
func ClusterPage(ctx context.Context, s *Service, p store.Page) (page []ClusterInfo, next int64, err error) {
	found, err := store.Collect(s.store.Browse().Clusters(ctx, time.Now().Add(-clusters.EndedKept), store.Page{Before: p.Before, Limit: p.Limit + 1}))
	if len(found) > p.Limit {
		found, next = found[:p.Limit], found[p.Limit-1].Number
	}
	page = make([]ClusterInfo, len(found))
	for i := 0; i < len(found) && err == nil; i++ {
		page[i], err = s.clusterInfo(ctx, found[i])
	}
	return page, next, err
}
