package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/cli"
)

const verdictHelp = `A verdict says who sent a frame, not that it was harmful: every honest frame is
proven, and a replayed frame traces to its victim. A frame is "altered" if its message
is the vehicle's but its trailer is not: any opened unit can do that to a frame
that it hears, so it does not count against the vehicle.`

func reportCommand() *cobra.Command {
	return cli.Group("report", "Read what vehicles have reported", reportListCommand(), reportShowCommand())
}

func generationCell(n uint32) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n)
}

var groupListing = listing[store.ReportGroup]{
	columns: []string{"vehicle", "generation", "revoked", "reporters", "frames", "proven", "indicated", "automatic", "last", "altered"},
	cells: func(g store.ReportGroup) []string {
		revoked := yesNo(g.Revoked)
		if g.Vehicle == "" {
			g.Vehicle, revoked = "(untraceable)", ""
		}
		return []string{g.Vehicle, generationCell(g.Generation), revoked, fmt.Sprint(g.Reporters), fmt.Sprint(g.Frames),
			fmt.Sprint(g.Proven), fmt.Sprint(g.Indicated), fmt.Sprint(g.Automatic), timeCell(g.Last), fmt.Sprint(g.Altered)}
	},
	none: "No reports.",
}

func reportListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "Sum up the reports by the vehicle and generation that they trace to",
		Long:  "Sum up the reports by the vehicle and generation that they trace to.\n\n" + verdictHelp,
		Args:  cli.Args(0, 0),
	}
	f := formatFlags(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, _ []string) error {
		return groupListing.print(cmd, f, s.ReportGroups(cmd.Context()))
	})
	return cmd
}

var reportListing = listing[authority.Report]{
	columns: []string{"id", "received", "reporter", "automatic", "generation", "verdict", "intact", "frame", "sent", "psid", "bytes", "reason", "handled", "payload"},
	cells: func(r authority.Report) []string {
		return []string{fmt.Sprint(r.ID), timeCell(r.Received), r.Reporter, yesNo(r.Automatic), generationCell(r.Generation), r.Verdict,
			yesNo(r.Intact), r.Frame[:min(len(r.Frame), 12)], timeCell(r.Sent), fmt.Sprintf("%#x", r.PSID), fmt.Sprint(len(r.Payload)), r.Reason,
			timeCell(r.Handled), r.Summary()}
	},
	none: "No such reports.",
}

func reportShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "show {NAME | --untraceable}",
		Short:             "Show each report that traces to a vehicle",
		Long:              "Show each report that traces to a vehicle; --json adds the frames.\n\n" + verdictHelp,
		Args:              cli.Args(0, 1),
		ValidArgsFunction: completeVehicles(),
	}
	untraceable := cmd.Flags().Bool("untraceable", false, "show the reports that trace to no vehicle")
	f := formatFlags(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		name := append(args, "")[0]
		if *untraceable == (name != "") {
			return errors.New("give either a vehicle's name from `aad report list`, or --untraceable")
		}
		return reportListing.print(cmd, f, func(yield func(authority.Report, error) bool) {
			for r, err := range s.Reports(cmd.Context(), name) {
				if !yield(authority.ViewReport(s, r), err) {
					return
				}
			}
		})
	})
	return cmd
}
