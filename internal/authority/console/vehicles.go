package console

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/text"
)

const defaultLimit, maxLimit = 50, 1000

func (c *call) limit() (int, error) {
	limit, err := c.number("limit", maxLimit)
	return cmp.Or(int(limit), defaultLimit), err
}

// Position places a page among all the rows.
type Position struct {
	Offset int `json:"offset"`
	Limit  int `json:"limit"`
	Total  int `json:"total"`
}

func (c *call) position() (Position, error) {
	offset, badOffset := c.number("offset", math.MaxInt32)
	limit, err := c.limit()
	return Position{Offset: int(offset), Limit: limit}, cmp.Or(badOffset, err)
}

// First and Last number the page's rows from 1. Last is also the next page's offset.
func (p Position) First() int { return min(p.Offset+1, p.Total) }

// Last is described with First.
func (p Position) Last() int { return min(p.Offset+p.Limit, p.Total) }

// Previous returns the offset of the page before.
func (p Position) Previous() int { return max(min(p.Offset, p.Total)-p.Limit, 0) }

type vehicleList struct {
	Vehicles []authority.Vehicle `json:"vehicles"`
	Position
	AsOf    time.Time `json:"as_of"`
	Problem string    `json:"-"` // with the filter, which a browser shows beside it
}

func (c *call) vehicleQuery() (authority.VehicleQuery, error) {
	filter, err := authority.ParseFilter(c.query.Get("q"))
	return authority.VehicleQuery{Filter: filter, Sort: cmp.Or(c.query.Get("sort"), "name")}, err
}

func listVehicles(c *call) (reply, error) {
	position, err := c.position()
	if err != nil {
		return reply{}, err
	}
	var page authority.VehiclePage
	query, err := c.vehicleQuery()
	if err == nil {
		query.Offset, query.Limit = position.Offset, position.Limit
		page, err = c.service.Fleet().Query(c.ctx, query)
	}
	position.Total = page.Total
	list := vehicleList{Vehicles: append([]authority.Vehicle{}, page.Vehicles...), Position: position, AsOf: page.AsOf}
	if err != nil && !c.api && statusOf(err) == http.StatusBadRequest {
		list.Problem, err = err.Error(), nil
	}
	return reply{title: "Vehicles", data: list}, err
}

func exportVehicles(c *call) (reply, error) {
	query, err := c.vehicleQuery()
	if err != nil {
		return reply{}, err
	}
	sheet, begun := csv.NewWriter(c.w), false
	begin := func() {
		if !begun {
			begun = true
			c.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
			c.w.Header().Set("Content-Disposition", `attachment; filename="vehicles-`+time.Now().UTC().Format("20060102-150405")+`.csv"`)
			fmt.Fprint(c.w, "\uFEFF") // without it, Excel misreads accents
			_ = sheet.Write([]string{"name", "status", "online", "last_seen", "version", "state", "attention", "generation", "enrolled", "provisioned_until", "revoked", "labels"})
		}
	}
	for v, err := range c.service.Fleet().All(c.ctx, query) {
		if err != nil && !begun {
			return reply{}, err
		}
		begin()
		row := []string{v.Name, string(v.Status), yesNo(v.Online), timeCell(v.LastSeen), v.Version, v.State, strings.Trim(fmt.Sprint(v.Attention), "[]"),
			fmt.Sprint(v.Generation), timeCell(v.Enrolled), timeCell(v.ProvisionedUntil), timeCell(v.Revoked), v.Labels.String()}
		for i, cell := range row {
			row[i] = text.SheetCell(cell)
		}
		if err := cmp.Or(err, sheet.Write(row)); err != nil {
			c.console.options.Log.Warn("an export from the console was cut off", "error", err)
			panic(http.ErrAbortHandler) // so that the part that was sent is not taken for the whole
		}
	}
	begin()
	sheet.Flush()
	return reply{written: true}, nil
}

// latestReports is how many reports a vehicle's page shows.
const latestReports = 5

type vehicleDetail struct {
	authority.VehicleDetail
	Reports []authority.Report `json:"reports"`
}

func showVehicle(c *call) (reply, error) {
	v, err := c.service.Fleet().Vehicle(c.ctx, c.query.Get("name"))
	if err != nil {
		return reply{}, err
	}
	reports, _, err := c.reports(store.ReportFilter{Sender: &v.Number}, store.Page{Limit: latestReports})
	return reply{title: v.Name, data: vehicleDetail{v, reports}}, err
}
