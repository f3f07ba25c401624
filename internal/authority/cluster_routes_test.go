package authority

import (
	"bytes"
	"slices"

	"github.com/v2vauth/obud/cluster"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
)

func pair(name string) uplink.ClusterRequest {
	return uplink.ClusterRequest{Name: name, ClusterTerms: uplink.ClusterTerms{Founders: 2, Steps: 100}}
}

func (s *site) rider(name string) rider {
	u := s.enrol(name)
	return rider{u, u.provision()}
}

func (s *site) cluster(name string) ClusterInfo {
	all := testutil.Must(store.Collect(s.Clusters(s.ctx, true)))
	return all[slices.IndexFunc(all, func(c ClusterInfo) bool { return c.Name == name })]
}

// ownersSeat makes the owner a founder of a new cluster, and returns a query that names its seat.
func ownersSeat(name string) func(*site, *unit) string {
	return func(s *site, owner *unit) string {
		found(s.tb, pair(name), rider{owner, owner.provision()}, s.rider(name))
		items := testutil.Must(owner.Memberships(s.ctx, "", 0)).Items
		return "?seat=" + items[slices.IndexFunc(items, func(m uplink.Membership) bool { return m.Name == name })].Seat
	}
}

func init() {
	routeCases["GET "+uplink.PathClusters] = routeCase{
		prepare: func(s *site, _ *unit) string {
			found(s.tb, pair("listed"), s.rider("listed-a"), s.rider("listed-b"))
			return ""
		},
		own: func(s *site, _ string, answer []byte) bool {
			return bytes.Contains(answer, []byte(`"listed"`)) && !bytes.Contains(answer, []byte("listed-")) && !bytes.Contains(answer, []byte(s.cluster("listed").ID))
		},
	}
	routeCases["POST "+uplink.PathClusterForm] = routeCase{
		body: func(_ *site, owner *unit, _ uplink.Secret) []byte {
			return rider{owner, owner.provision()}.cfm(uplink.PathClusterForm, pair("formed"))
		},
		other: uplink.ErrBadCfm.Code,
		own: func(s *site, caller string, _ []byte) bool {
			return slices.Equal(s.cluster("formed").Members, []string{caller})
		},
	}
	routeCases["POST "+uplink.PathClusterJoin] = routeCase{
		body: func(_ *site, owner *unit, _ uplink.Secret) []byte {
			return rider{owner, owner.provision()}.cfm(uplink.PathClusterJoin, pair("listed"))
		},
		other: uplink.ErrBadCfm.Code,
		own: func(s *site, caller string, _ []byte) bool {
			return slices.Contains(s.cluster("listed").Members, caller)
		},
	}
	routeCases["POST "+uplink.PathClusterLeave] = routeCase{
		prepare: ownersSeat("left"), other: uplink.ErrNotMember.Code,
		own: func(s *site, _ string, _ []byte) bool {
			return slices.Equal(s.cluster("left").Members, []string{"left"})
		},
	}
	routeCases["POST "+uplink.PathClusterDissolve] = routeCase{
		prepare: ownersSeat("voted"), other: uplink.ErrNotMember.Code,
		own: func(s *site, _ string, _ []byte) bool { return s.cluster("voted").Votes == 1 },
	}
	routeCases["GET "+uplink.PathMemberships] = routeCase{
		own: func(_ *site, caller string, answer []byte) bool {
			return bytes.Contains(answer, []byte(`"seat"`)) == (caller == "owner")
		},
	}
	routeCases["GET "+uplink.PathClusterGrant] = routeCase{
		prepare: ownersSeat("dealt"), other: uplink.ErrNotMember.Code,
		own: func(_ *site, _ string, answer []byte) bool { return new(cluster.Grant).UnmarshalBinary(answer) == nil },
	}
}
