package console

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/v2vauth/obud/internal/authority"
)

const (
	// chartHeight is the height of a chart's coordinates, in which each point is one unit wide.
	chartHeight = 100
	// maxLayers is how many colours the stylesheet has. The last takes all the other reasons.
	maxLayers = 6
)

// A chart is stacked steps, ready for an SVG that is stretched to fit.
type chart struct {
	Label       string // says in words what it shows
	Top, Middle uint64
	From, To    string
	Layers      []layer
	Columns     []string // each point's tooltip
}

type layer struct {
	Name       string
	Total      uint64
	Area, Line string // SVG paths
}

// roundUp returns the least of 2, 4, 6, 8, 10, 20, 30, 40 and so on that is at least n, so that its half is round too.
func roundUp(n uint64) uint64 {
	for scale := uint64(1); scale < math.MaxUint64/100; scale *= 10 {
		for _, m := range []uint64{2, 3, 4, 6, 8, 10} {
			if m*scale >= n && m*scale%2 == 0 {
				return m * scale
			}
		}
	}
	return n
}

// plot stacks values, which holds for each point a value for each name, or nil where nothing is known.
func plot(series authority.Series, names []string, values [][]uint64) chart {
	var c chart
	if len(values) == 0 {
		return c
	}
	layout := "15:04"
	if time.Duration(len(values))*series.Step > 12*time.Hour {
		layout = "2 Jan 15:04"
	}
	c.From, c.To = series.Points[0].Time.UTC().Format(layout), series.AsOf.UTC().Format(layout)+" UTC"
	var most uint64
	for i, point := range values {
		var sum uint64
		var parts []string
		for j, n := range point {
			if sum += n; n > 0 {
				parts = append(parts, names[j]+" "+digits(n))
			}
		}
		if point == nil {
			parts = []string{"no aad was running"}
		} else if sum == 0 {
			parts = []string{"none"}
		}
		most = max(most, sum)
		c.Columns = append(c.Columns, stamp(series.Points[i].Time)+": "+strings.Join(parts, ", "))
	}
	c.Top = roundUp(most)
	c.Middle = c.Top / 2
	y := func(n uint64) float64 { return chartHeight * (1 - float64(n)/float64(c.Top)) }
	base := make([]uint64, len(values))
	for j, name := range names {
		l := layer{Name: name}
		var area, line strings.Builder
		for i, point := range values {
			if point == nil {
				continue
			}
			top := base[i] + point[j]
			if point[j] > 0 {
				fmt.Fprintf(&area, "M%d %.1fh1V%.1fh-1z", i, y(top), y(base[i]))
			}
			if i == 0 || values[i-1] == nil {
				fmt.Fprintf(&line, "M%d %.1fh1", i, y(top))
			} else {
				fmt.Fprintf(&line, "V%.1fh1", y(top))
			}
			base[i], l.Total = top, l.Total+point[j]
		}
		l.Area, l.Line = area.String(), line.String()
		c.Layers = append(c.Layers, l)
	}
	return c
}

func onlineChart(series authority.Series) chart {
	values := make([][]uint64, len(series.Points))
	least, most := math.MaxInt, 0
	for i, p := range series.Points {
		if p.Online != nil {
			values[i], least, most = []uint64{uint64(*p.Online)}, min(least, *p.Online), max(most, *p.Online)
		}
	}
	c := plot(series, []string{"online"}, values)
	c.Label = fmt.Sprintf("Between %d and %d units were online", min(least, most), most)
	return c
}

func dropChart(series authority.Series) chart {
	names := series.Reasons
	if len(names) > maxLayers {
		names = append(names[:maxLayers-1:maxLayers-1], "others")
	}
	values := make([][]uint64, len(series.Points))
	for i, p := range series.Points {
		if p.Online == nil && len(p.Drops) == 0 {
			continue
		}
		values[i] = make([]uint64, len(names))
		for j, reason := range series.Reasons {
			values[i][min(j, len(names)-1)] += p.Drops[reason]
		}
	}
	c := plot(series, names, values)
	c.Label = "Dropped frames over time; the totals follow"
	return c
}
