package console

import (
	"cmp"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
)

const (
	// examples is how many vehicles the first page names for each reason.
	examples = 6
	// examplesFrom is how many of the vehicles that most need attention those are taken from.
	examplesFrom = 200
)

// A span is how far back the charts go.
type span struct {
	Name, Label string
	length      time.Duration
}

var spans = []span{
	{"10m", "10 min", 10 * time.Minute}, {"1h", "Hour", time.Hour}, {"24h", "Day", 24 * time.Hour},
	{"7d", "Week", 7 * 24 * time.Hour}, {"30d", "Month", 30 * 24 * time.Hour},
}

// A concern is one reason for attention.
type concern struct {
	Reason   authority.Attention `json:"reason"`
	Why      string              `json:"why"`
	Vehicles int                 `json:"vehicles"`
	Examples []string            `json:"examples"`
}

type firstPage struct {
	Summary  authority.Summary `json:"summary"`
	Concerns []concern         `json:"attention"`
	Series   authority.Series  `json:"series"`
	Span     string            `json:"span"`

	OpenReports int                 `json:"open_reports"`
	Reported    []store.ReportGroup `json:"reported"` // the first unrevoked vehicles with open reports
	ReportsAge  Age                 `json:"reports_age"`
	Suspects    []authority.Suspect `json:"suspects"` // unrevoked
	SuspectsAge Age                 `json:"suspects_age"`
}

// Spans are the choices for the charts.
func (firstPage) Spans() []span { return spans }

// Status returns how many vehicles have a status.
func (p firstPage) Status(s authority.Status) int { return p.Summary.Status[s] }

func overview(c *call) (reply, error) {
	page := firstPage{Span: cmp.Or(c.query.Get("span"), "24h"), Concerns: []concern{}, Reported: []store.ReportGroup{}, Suspects: []authority.Suspect{}}
	if c.console.options.Demo && !c.query.Has("span") {
		page.Span = spans[0].Name
	}
	chosen := slices.IndexFunc(spans, func(s span) bool { return s.Name == page.Span })
	if chosen < 0 {
		return reply{}, badRequest("span is %.40q; it must be 10m, 1h, 24h, 7d or 30d", page.Span)
	}
	ctx, cancel := c.patience()
	defer cancel()
	var (
		fleet = c.service.Fleet()
		worst authority.VehiclePage
		group errgroup.Group
	)
	group.Go(func() (err error) { page.Summary, err = fleet.Summary(c.ctx); return err })
	group.Go(func() (err error) { page.Series, err = fleet.Series(c.ctx, spans[chosen].length); return err })
	group.Go(func() (err error) {
		worst, err = fleet.Query(c.ctx, authority.VehicleQuery{Filter: []authority.Term{{Field: "attention", Values: []string{"any"}}}, Sort: "attention", Limit: examplesFrom})
		return err
	})
	if err := group.Wait(); err != nil {
		return reply{}, err
	}
	for _, reason := range authority.Attentions {
		item := concern{Reason: reason, Why: reason.Explain(), Vehicles: page.Summary.Attention[reason], Examples: []string{}}
		for _, v := range worst.Vehicles {
			if len(item.Examples) < examples && slices.Contains(v.Attention, reason) {
				item.Examples = append(item.Examples, v.Name)
			}
		}
		if item.Vehicles > 0 {
			page.Concerns = append(page.Concerns, item)
		}
	}

	c.console.suspects.refresh() // so that both are computed during one wait
	reported, age := c.console.senders.get(ctx)
	page.OpenReports, page.ReportsAge = reported.open, age
	for _, g := range reported.groups {
		if g.Open == 0 || len(page.Reported) == examples {
			break
		}
		if g.Vehicle != "" && !g.Revoked {
			page.Reported = append(page.Reported, g)
		}
	}
	found, age := c.console.suspects.get(ctx)
	page.SuspectsAge = age
	for _, s := range found.Suspects {
		if !s.Revoked {
			page.Suspects = append(page.Suspects, s)
		}
	}
	return reply{title: "Overview", data: page}, nil
}
