package console

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
)

// examples is how many vehicles the first page names for each reason.
const examples = 6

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

// standing is how the whole fleet is doing.
type standing struct {
	Summary  authority.Summary `json:"summary"`
	Concerns []concern         `json:"attention"`
}

func surveyFleet(ctx context.Context, fleet authority.Fleet) (standing, error) {
	summary, err := fleet.Summary(ctx)
	if err != nil {
		return standing{}, err
	}
	found := standing{summary, []concern{}}
	for _, reason := range authority.Attentions {
		item := concern{Reason: reason, Why: reason.Explain(), Vehicles: summary.Attention[reason], Examples: []string{}}
		if item.Vehicles == 0 {
			continue
		}
		first, err := fleet.Query(ctx, authority.VehicleQuery{Filter: []authority.Term{{Field: "attention", Values: []string{string(reason)}}}, Limit: examples})
		if err != nil {
			return standing{}, err
		}
		for _, v := range first.Vehicles {
			item.Examples = append(item.Examples, v.Name)
		}
		found.Concerns = append(found.Concerns, item)
	}
	return found, nil
}

type firstPage struct {
	standing
	Age
	Series authority.Series `json:"series"`
	Span   string           `json:"span"`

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
	page := firstPage{Span: cmp.Or(c.query.Get("span"), "24h"), Reported: []store.ReportGroup{}, Suspects: []authority.Suspect{}}
	if c.console.options.Demo && !c.query.Has("span") {
		page.Span = spans[0].Name
	}
	chosen := slices.IndexFunc(spans, func(s span) bool { return s.Name == page.Span })
	if chosen < 0 {
		return reply{}, badRequest("span is %.40q; it must be 10m, 1h, 24h, 7d or 30d", page.Span)
	}
	// All three are computed during one wait.
	c.console.standing.refresh()
	c.console.senders.refresh()
	c.console.suspects.refresh()
	var err error
	if page.Series, err = c.service.Fleet().Series(c.ctx, spans[chosen].length); err != nil {
		return reply{}, err
	}
	ctx, cancel := c.patience()
	defer cancel()
	page.standing, page.Age = c.console.standing.get(ctx)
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
