package main

import (
	"errors"
	"fmt"
	"strconv"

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
	return cli.Group("report", "Read what vehicles have reported, and mark it as handled",
		reportListCommand(), reportShowCommand(), handleCommand(false), handleCommand(true))
}

func generationCell(n uint32) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n)
}

var groupListing = listing[store.ReportGroup]{
	columns: []string{"vehicle", "generation", "revoked", "reporters", "frames", "proven", "indicated", "automatic", "last", "altered", "open"},
	cells: func(g store.ReportGroup) []string {
		revoked := yesNo(g.Revoked)
		if g.Vehicle == "" {
			g.Vehicle, revoked = "(untraceable)", ""
		} else if g.Retired {
			revoked = "retired"
		}
		return []string{g.Vehicle, generationCell(g.Generation), revoked, fmt.Sprint(g.Reporters), fmt.Sprint(g.Frames),
			fmt.Sprint(g.Proven), fmt.Sprint(g.Indicated), fmt.Sprint(g.Automatic), timeCell(g.Last), fmt.Sprint(g.Altered), fmt.Sprint(g.Open)}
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
	open, f := cmd.Flags().Bool("open", false, "only the rows with reports that are not marked as handled"), formatFlags(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, _ []string) error {
		return groupListing.print(cmd, f, func(yield func(store.ReportGroup, error) bool) {
			for g, err := range s.ReportGroups(cmd.Context()) {
				if (err != nil || !*open || g.Open > 0) && !yield(g, err) {
					return
				}
			}
		})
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
		Long:              "Show each report that traces to a vehicle. Its payload is shown as a BSM's main fields, or else as\ntext in quotation marks, or else in hexadecimal. --json adds the frames, and all of a BSM's core fields.\n\n" + verdictHelp,
		Args:              cli.Args(0, 1),
		ValidArgsFunction: completeVehicles(),
	}
	untraceable := cmd.Flags().Bool("untraceable", false, "show the reports that trace to no vehicle")
	open := cmd.Flags().Bool("open", false, "only those that are not marked as handled")
	asHex := cmd.Flags().Bool("hex", false, "show every payload in hexadecimal")
	f := formatFlags(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		name := append(args, "")[0]
		if *untraceable == (name != "") {
			return errors.New("give either a vehicle's name from `aad report list`, or --untraceable")
		}
		return reportListing.print(cmd, f, func(yield func(authority.Report, error) bool) {
			for r, err := range s.Reports(cmd.Context(), name) {
				if *open && !r.Handled.IsZero() {
					continue
				}
				view := authority.ViewReport(s, r)
				if *asHex {
					view.BSM, view.Text = nil, ""
				}
				if !yield(view, err) {
					return
				}
			}
		})
	})
	return cmd
}

func handleCommand(reopen bool) *cobra.Command {
	verb, short, outcome := "handle", "Mark reports as handled; they are kept, and still count", "Reports marked as handled: %d."
	if reopen {
		verb, short, outcome = "reopen", "Take the mark off reports that were handled", "Reports reopened: %d."
	}
	cmd := &cobra.Command{
		Use:               verb + " {NAME | --untraceable | --id ID}",
		Short:             short,
		Example:           fmt.Sprintf("  aad report %s bus-12 --through 17 --note 'its sensor is mended'\n  aad report %[1]s --id 17,18", verb),
		Args:              cli.Args(0, 1),
		ValidArgsFunction: completeVehicles(),
	}
	h := authority.Handling{Reopen: reopen}
	cmd.Flags().BoolVar(&h.Untraceable, "untraceable", false, "the reports that trace to no vehicle")
	cmd.Flags().Int64SliceVar(&h.IDs, "id", nil, "the report with this `ID`; may be repeated")
	cmd.Flags().Int64Var(&h.Through, "through", 0, "only up to this `ID`, so as to leave out any that came since you looked")
	cmd.Flags().StringVar(&h.Note, "note", "", "`text` for the audit log")
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		h.Vehicle = append(args, "")[0]
		changed, err := s.Actions().Handle(cmd.Context(), h)
		if _, notNumber := strconv.Atoi(h.Vehicle); errors.Is(err, authority.ErrNotFound) && notNumber == nil {
			return fmt.Errorf("%w; for the report with that id, use --id %s", err, h.Vehicle)
		} else if errors.Is(err, authority.ErrInvalid) {
			return fmt.Errorf("%w; usage: %s", err, cmd.UseLine())
		} else if err != nil {
			return err
		}
		return cli.Print(cmd.OutOrStdout(), *asJSON, struct {
			Changed int `json:"changed"`
		}{changed}, outcome, changed)
	})
	return cmd
}
