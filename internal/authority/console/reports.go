package console

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/authority/suspect"
)

func (c *call) page() (store.Page, error) {
	before, badBefore := c.number("before", math.MaxInt64)
	limit, err := c.limit()
	return store.Page{Before: before, Limit: limit}, cmp.Or(badBefore, err)
}

// reports returns a page, and the Before of the next one, which is zero if there is none.
func (c *call) reports(f store.ReportFilter, p store.Page) (page []authority.Report, next int64, _ error) {
	found, err := store.Collect(c.service.Store().Browse().Reports(c.ctx, f, store.Page{Before: p.Before, Limit: p.Limit + 1}))
	if len(found) > p.Limit {
		found, next = found[:p.Limit], found[p.Limit-1].ID
	}
	page = make([]authority.Report, len(found))
	for i, r := range found {
		page[i] = authority.ViewReport(c.service, r)
	}
	return page, next, err
}

// vehicleNumber returns zero for no name.
func (c *call) vehicleNumber(name string) (uint32, error) {
	if name == "" {
		return 0, nil
	}
	v, err := c.service.Fleet().Vehicle(c.ctx, name)
	return v.Number, err
}

type reportList struct {
	Reports []authority.Report `json:"reports"`
	Next    int64              `json:"next,omitempty"`
	AsOf    time.Time          `json:"as_of"`
}

func listReports(c *call) (reply, error) {
	var filter store.ReportFilter
	switch show := c.query.Get("show"); show {
	case "", "open":
		filter.Open = true
	case "applications":
		filter.Open, filter.Applications = true, true
	case "all":
	default:
		return reply{}, badRequest("show is %.40q; it must be open, applications or all", show)
	}
	sender, err := c.vehicleNumber(c.query.Get("name"))
	if sender != 0 || c.query.Has("untraceable") {
		filter.Sender = &sender
	}
	page, badPage := c.page()
	if err := cmp.Or(err, badPage); err != nil {
		return reply{}, err
	}
	list := reportList{AsOf: now()}
	list.Reports, list.Next, err = c.reports(filter, page)
	return reply{title: "Reports", data: list}, err
}

type reportDetail struct {
	Report authority.Report   `json:"report"`
	Sender *authority.Vehicle `json:"sender"` // nil if untraceable
	// Evidence sums up all the reports of the sender's generation.
	Evidence    *store.ReportGroup `json:"evidence"`
	EvidenceAge Age                `json:"evidence_age"`
	AsOf        time.Time          `json:"as_of"`
}

func showReport(c *call) (reply, error) {
	id, err := c.number("id", math.MaxInt64)
	if err != nil {
		return reply{}, err
	}
	r, err := c.service.Store().Browse().Report(c.ctx, id)
	if errors.Is(err, store.ErrNotFound) {
		return reply{}, refusal{http.StatusNotFound, fmt.Sprintf("there is no report %d; it may have expired, or been replaced by a weightier report of the same frame", id)}
	} else if err != nil {
		return reply{}, err
	}
	detail := reportDetail{Report: authority.ViewReport(c.service, r), AsOf: now()}
	if r.VehicleName != "" {
		v, err := c.service.Fleet().Vehicle(c.ctx, r.VehicleName)
		if err != nil {
			return reply{}, err
		}
		ctx, cancel := c.patience()
		defer cancel()
		var all senders
		all, detail.EvidenceAge = c.console.senders.get(ctx)
		detail.Sender = &v.Vehicle
		if i := slices.IndexFunc(all.groups, func(g store.ReportGroup) bool { return g.Vehicle == r.VehicleName && g.Generation == r.Generation }); i >= 0 {
			detail.Evidence = &all.groups[i]
		}
	}
	return reply{title: fmt.Sprint("Report ", id), data: detail}, nil
}

// senders is the reports, summed up by the vehicle and generation that they trace to.
type senders struct {
	groups  []store.ReportGroup // those with open reports first
	open    int                 // reports, in all
	through int64               // the latest report that is surely counted
}

func sumUpReports(ctx context.Context, s *authority.Service) (all senders, err error) {
	if all.through, err = s.Store().Browse().LastReport(ctx); err != nil {
		return all, err
	}
	all.groups, err = store.Collect(s.ReportGroups(ctx))
	slices.SortStableFunc(all.groups, func(a, b store.ReportGroup) int { return min(b.Open, 1) - min(a.Open, 1) })
	for _, g := range all.groups {
		all.open += g.Open
	}
	return all, err
}

type senderList struct {
	Senders []store.ReportGroup `json:"senders"`
	Through int64               `json:"through"`
	Position
	Age
}

func listSenders(c *call) (reply, error) {
	position, err := c.position()
	if err != nil {
		return reply{}, err
	}
	ctx, cancel := c.patience()
	defer cancel()
	all, age := c.console.senders.get(ctx)
	position.Total = len(all.groups)
	page := append([]store.ReportGroup{}, all.groups[min(position.Offset, position.Total):position.Last()]...)
	return reply{title: "Reports by sender", data: senderList{page, all.through, position, age}}, nil
}

// maxSuspects bounds each of the two lists. `aad suspect` has no bound.
const maxSuspects = 100

// suspects is what the reported forgeries show.
type suspects struct {
	Unsupported string              `json:"unsupported,omitempty"` // why this fleet's forgeries show nothing
	Suspects    []authority.Suspect `json:"suspects"`
	Leads       []lead              `json:"leads"`
	Scored      int                 `json:"periods_scored"`
	Older       int                 `json:"periods_left_out"`
	Truncated   bool                `json:"truncated"`
}

type lead struct {
	store.Lead
	Tags  int `json:"tags"`
	Units int `json:"units"` // the fewest opened units that could make so many right tags under another's handle
}

func findSuspects(ctx context.Context, s *authority.Service) (suspects, error) {
	found := suspects{Suspects: []authority.Suspect{}, Leads: []lead{}}
	if err := suspect.Supported(s.Params()); err != nil {
		found.Unsupported = err.Error()
		return found, nil
	}
	inquiry, err := s.Suspects(ctx, authority.DefaultSuspectPeriods, func(int, int) {})
	if err != nil {
		return found, err
	}
	found.Scored, found.Older, found.Truncated = inquiry.Scored, inquiry.Older, len(inquiry.Suspects) > maxSuspects
	found.Suspects = append(found.Suspects, inquiry.Suspects[:min(len(inquiry.Suspects), maxSuspects)]...)
	for i, named := range found.Suspects {
		found.Suspects[i].Strength = math.Floor(10*named.Strength) / 10
	}
	tags, _ := s.Params().TagKeys()
	for l, err := range s.Leads(ctx) {
		if err != nil || len(found.Leads) == maxSuspects {
			found.Truncated = true
			return found, err
		}
		found.Leads = append(found.Leads, lead{l, tags, s.Params().UnitsNeeded(l.RightTags)})
	}
	return found, nil
}

type suspectList struct {
	suspects
	Age
}

func listSuspects(c *call) (reply, error) {
	ctx, cancel := c.patience()
	defer cancel()
	found, age := c.console.suspects.get(ctx)
	return reply{title: "Suspects", data: suspectList{found, age}}, nil
}
