package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/format/airtime"
	"github.com/v2vauth/obud/internal/tool/inspect"
	"github.com/v2vauth/obud/pseudonym"
)

// summaryFlags adds the flags of a summary. The result gives its Meter, or nil if none was asked for.
func summaryFlags(cmd *cobra.Command) func() (*inspect.Meter, error) {
	flags := cmd.Flags()
	wanted := flags.Bool("summary", false, "print frames, bytes and channel load by PSID and over time, in place of each frame")
	interval := flags.Duration("interval", 0, "with --summary, the time in each row (default: enough for 30 rows at most)")
	megabits := flags.Float64("rate", 6, "with --summary, the `Mb/s` of frames whose headers state no rate")
	return func() (*inspect.Meter, error) {
		rate := airtime.Rate(math.Min(math.Abs(2**megabits), math.MaxUint8))
		switch {
		case !*wanted && (flags.Changed("interval") || flags.Changed("rate")):
			return nil, errors.New("--interval and --rate shape a summary; add --summary")
		case !*wanted:
			return nil, nil
		case flags.Changed("bsm"):
			return nil, errors.New("--bsm adds to each frame's line, and --summary prints none; give only one")
		case flags.Changed("interval") && *interval < time.Millisecond:
			return nil, fmt.Errorf("--interval is %v; it must be at least 1ms", *interval)
		case !rate.Valid() || float64(rate) != 2**megabits:
			return nil, fmt.Errorf("802.11p has no rate of %v Mb/s; use 3, 4.5, 6, 9, 12, 18, 24 or 27", *megabits)
		}
		return inspect.NewMeter(*interval, rate), nil
	}
}

func printSummary(out io.Writer, r inspect.Report, sum inspect.Summary, asJSON, verifying bool) error {
	if asJSON {
		whole := struct {
			inspect.Report
			Packets     int                      `json:"packets"`
			Undecodable int                      `json:"undecodable"`
			Verified    *int                     `json:"verified,omitempty"`
			Failed      map[pseudonym.Reason]int `json:"failed,omitempty"`
		}{Report: r, Packets: sum.Packets, Undecodable: sum.Undecodable, Failed: sum.Failed}
		if verifying {
			whole.Verified = &sum.Verified
		}
		return cli.PrintJSON(out, whole)
	}

	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	header := func(first string) { fmt.Fprintf(table, "%s\tFRAMES\tSEALED\tBYTES\tAIRTIME\tLOAD\n", first) }
	row := func(first any, t inspect.Traffic) {
		load := "-"
		if t.Load != nil {
			load = fmt.Sprintf("%.2f%%", 100**t.Load)
		}
		fmt.Fprintf(table, "%v\t%d\t%d\t%d\t%.1f ms\t%s\n", first, t.Frames, t.Sealed, t.Bytes, float64(t.AirtimeUS)/1000, load)
	}
	header("PSID")
	for _, p := range r.PSIDs {
		if p.PSID == nil {
			row("others", p.Traffic)
		} else {
			row(*p.PSID, p.Traffic)
		}
	}
	row("all", r.Traffic)
	if len(r.Intervals) > 0 {
		layout := time.DateTime
		if r.IntervalSeconds != math.Trunc(r.IntervalSeconds) {
			layout += ".000"
		}
		fmt.Fprintln(table)
		header(fmt.Sprintf("%v s FROM (UTC)", r.IntervalSeconds))
		for _, i := range r.Intervals {
			row(i.Start.Format(layout), i.Traffic)
		}
	}
	return table.Flush()
}
