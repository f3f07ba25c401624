package main

import (
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/cli"
)

func suspectCommand() *cobra.Command {
	return cli.Group("suspect", "Find the units whose keys made reported forgeries", suspectListCommand(), suspectLeadsCommand())
}

var suspectListing = listing[authority.Suspect]{
	columns: []string{"vehicle", "generation", "revoked", "strength", "periods", "reports", "reporters", "first", "last"},
	cells: func(s authority.Suspect) []string {
		return []string{s.Vehicle, fmt.Sprint(s.Generation), yesNo(s.Revoked), fmt.Sprintf("%.1f", s.Strength), fmt.Sprint(len(s.Periods)),
			fmt.Sprint(s.Reports), fmt.Sprint(s.Reporters), timeCell(s.Periods[0]), timeCell(s.Periods[len(s.Periods)-1])}
	},
	none: "No suspects.",
}

func suspectListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "Name the units whose keys made reported forgeries",
		Long: `Name the units whose keys made reported forgeries, the strongest first.

A unit is listed from a strength of 6. Over P periods of evidence, the chance that
any innocent unit reaches strength S is under P in 10^S. A suspect's keys have been
copied; its driver may know nothing of it. Nothing is revoked until you run
` + "`aad vehicle revoke`.",
		Args: cli.Args(0, 0),
	}
	periods := cmd.Flags().Int("periods", authority.DefaultSuspectPeriods, "score the latest `N` periods that have evidence")
	f := formatFlags(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, _ []string) error {
		if *periods < 1 {
			return fmt.Errorf("--periods is %d; it must be at least 1", *periods)
		}
		progress := newProgress(cmd)
		inquiry, err := s.Suspects(cmd.Context(), *periods, progress.vehicles)
		progress.End()
		if err != nil {
			return err
		}
		err = suspectListing.print(cmd, f, func(yield func(authority.Suspect, error) bool) {
			for _, suspect := range inquiry.Suspects {
				suspect.Strength = math.Floor(10*suspect.Strength) / 10
				if !yield(suspect, nil) {
					return
				}
			}
		})
		if len(inquiry.Suspects) == 0 && inquiry.Scored > 0 && *f == (format{}) {
			hint(cmd, "Forgeries have been reported (periods scored: %d), but single out no unit yet. See `aad suspect leads`.", inquiry.Scored)
		}
		if inquiry.Older > 0 {
			hint(cmd, "Older evidence was left out. To score it too, give --periods %d.", inquiry.Scored+inquiry.Older)
		}
		return err
	})
	return cmd
}

// A lead is one row of `aad suspect leads`.
type lead struct {
	store.Lead
	Tags int `json:"tags"`
	// Units is the fewest opened units that could make so many right tags under another's handle.
	Units int `json:"units"`
}

var leadListing = listing[lead]{
	columns: []string{"vehicle", "generation", "revoked", "reports", "reporters", "right_tags", "tags", "units", "first", "last"},
	cells: func(l lead) []string {
		return []string{l.Vehicle, fmt.Sprint(l.Generation), yesNo(l.Revoked), fmt.Sprint(l.Reports), fmt.Sprint(l.Reporters),
			fmt.Sprint(l.RightTags), fmt.Sprint(l.Tags), fmt.Sprint(l.Units), timeCell(l.First), timeCell(l.Last)}
	},
	none: "No frame with a false mark bears a vehicle's handle.",
}

const leadHelp = `These are not suspects. Either the vehicle's own keys made the frames, or someone
with the keys of UNITS other units did, under a handle heard on the air. Where
UNITS is under 2, the vehicle may well be the forger's victim.`

func suspectLeadsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "leads",
		Short: "List frames with false marks by the vehicle whose handle they bear",
		Long:  "List frames with false marks by the vehicle whose handle they bear.\n\n" + leadHelp,
		Args:  cli.Args(0, 0),
	}
	f := formatFlags(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, _ []string) error {
		tags, _ := s.Params().TagKeys()
		shown := false
		err := leadListing.print(cmd, f, func(yield func(lead, error) bool) {
			for l, err := range s.Leads(cmd.Context()) {
				shown = err == nil
				if !yield(lead{l, tags, s.Params().UnitsNeeded(l.RightTags)}, err) {
					return
				}
			}
		})
		if shown && *f == (format{}) {
			hint(cmd, "%s", leadHelp)
		}
		return err
	})
	return cmd
}
