package console

import (
	"cmp"
	"time"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
)

type clusterList struct {
	Clusters []authority.ClusterInfo `json:"clusters"`
	Next     int64                   `json:"next,omitempty"`
	AsOf     time.Time               `json:"as_of"`
}

func listClusters(c *call) (reply, error) {
	page, err := c.page()
	if err != nil {
		return reply{}, err
	}
	list := clusterList{AsOf: now()}
	list.Clusters, list.Next, err = authority.ClusterPage(c.ctx, c.service, page)
	return reply{title: "Clusters", data: list}, err
}

type eventList struct {
	Events []store.Event `json:"events"`
	Next   int64         `json:"next,omitempty"`
	AsOf   time.Time     `json:"as_of"`
}

// Actions are the choices of the audit log's filter.
func (eventList) Actions() []store.Action {
	return []store.Action{
		store.Added, store.Cleared, store.Cloned, store.ClusterChanged, store.Dissolved, store.Enrolled, store.Handled, store.Labelled,
		store.OperatorChanged, store.Reenrolled, store.Rejoined, store.Removed, store.Renamed, store.Reopened, store.Restored,
		store.Retired, store.Revoked, store.Reissued, store.Traced,
	}
}

func listEvents(c *call) (reply, error) {
	vehicle, err := c.vehicleNumber(c.query.Get("name"))
	page, badPage := c.page()
	if err := cmp.Or(err, badPage); err != nil {
		return reply{}, err
	}
	filter := store.EventFilter{Vehicle: vehicle, Action: store.Action(c.query.Get("action")), Actor: c.query.Get("actor")}
	if filter.Action == store.Traced && filter.Actor != "" {
		return reply{}, badRequest("traces cannot be filtered by actor; leave the actor out")
	}
	list := eventList{AsOf: now()}
	events, err := store.Collect(c.service.Store().Browse().Events(c.ctx, filter, store.Page{Before: page.Before, Limit: page.Limit + 1}))
	if len(events) > page.Limit {
		events, list.Next = events[:page.Limit], events[page.Limit-1].ID
	}
	list.Events = append([]store.Event{}, events...)
	return reply{title: "Audit log", data: list}, err
}
