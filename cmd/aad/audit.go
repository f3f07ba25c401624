package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/text"
)

var auditListing = listing[store.Event]{
	columns: []string{"time", "action", "vehicle", "generation", "actor", "detail"},
	cells: func(e store.Event) []string {
		return []string{timeCell(e.Time), string(e.Action), e.Name, generationCell(e.Generation), e.Actor, e.Detail}
	},
	none: "Nothing in the audit log matches.",
}

func auditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "audit [NAME]",
		Short:             "Print the log of enrolments, traces and what operators have done",
		Example:           "  aad audit --since 7d\n  aad audit bus-12 --json",
		Args:              cli.Args(0, 1),
		ValidArgsFunction: completeVehicles(),
	}
	since := cmd.Flags().String("since", "", "start at this `time`: a duration ago, a UTC date or an RFC 3339 time")
	f := formatFlags(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		start, err := parseSince(*since)
		if err != nil {
			return err
		}
		return auditListing.print(cmd, f, s.Audit(cmd.Context(), append(args, "")[0], start))
	})
	return cmd
}

func parseSince(s string) (time.Time, error) {
	if s == "" {
		return time.Time{}, nil
	}
	if ago, err := text.ParseDuration(s); err == nil {
		return time.Now().Add(-ago.Abs()), nil
	}
	for _, layout := range []string{time.DateOnly, time.RFC3339} {
		if t, err := time.Parse(layout, s); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("cannot read --since %q; write it as 24h, 7d, 2026-01-31 or 2026-01-31T08:00:00Z", s)
}
