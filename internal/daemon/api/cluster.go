package api

import (
	"context"
	"net/http"

	"github.com/v2vauth/obud/client"
)

func (s *server) routeClusters() {
	d := s.daemon
	s.route(http.MethodGet, "/v1/clusters", func(w http.ResponseWriter, _ *http.Request) error {
		return answer(w, http.StatusOK, d.Memberships())
	})
	s.route(http.MethodGet, "/v1/clusters/all", func(w http.ResponseWriter, r *http.Request) error {
		all, err := d.Clusters(r.Context())
		if err != nil {
			return err
		}
		return answer(w, http.StatusOK, all)
	})
	s.route(http.MethodPost, "/v1/clusters/form", call(d.FormCluster))
	s.route(http.MethodPost, "/v1/clusters/join", call(d.JoinCluster))
	s.route(http.MethodPost, "/v1/clusters/leave", byName(d.LeaveCluster))
	s.route(http.MethodPost, "/v1/clusters/dissolve", byName(d.DissolveCluster))
}

func byName(f func(context.Context, string) (client.Membership, error)) handler {
	type request struct {
		Name string `json:"name"`
	}
	return call(func(ctx context.Context, r request) (client.Membership, error) { return f(ctx, r.Name) })
}
