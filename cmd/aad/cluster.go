package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/cli"
)

func clusterCommand() *cobra.Command {
	return cli.Group("cluster", "See and dissolve the clusters that vehicles have formed", clusterListCommand(), dissolveCommand())
}

var clusterListing = listing[authority.ClusterInfo]{
	columns: []string{"name", "state", "members", "limit", "founders", "votes", "threshold", "deal", "invitation", "ends", "id"},
	cells: func(c authority.ClusterInfo) []string {
		return []string{c.Name, c.State, fmt.Sprint(len(c.Members)), fmt.Sprint(c.MaxMembers), fmt.Sprint(c.Founders), fmt.Sprint(c.Votes),
			fmt.Sprint(c.Threshold), fmt.Sprint(c.Deal), yesNo(c.Invitation), timeCell(c.Ends), c.ID}
	},
	none: "No clusters. Vehicles form them with `obud cluster form NAME`.",
}

func clusterListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the current clusters",
		Long: "List the current clusters; --json adds the members' names.\n\n" +
			"VOTES counts the founders that have left or voted to dissolve. DEAL goes up each\ntime that a member leaves or is revoked.",
		Args: cli.Args(0, 0),
	}
	all := cmd.Flags().Bool("all", false, "also list those that ended in the last day")
	f := formatFlags(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, _ []string) error {
		return clusterListing.print(cmd, f, s.Clusters(cmd.Context(), *all))
	})
	return cmd
}

func dissolveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dissolve NAME",
		Short: "End a cluster, without its founders' votes",
		Long: "End a cluster at the first step that its members can hear of in time, or at once if it has not formed.\n" +
			"The vehicles stay in the fleet, and can form another.",
		Args:              cli.Args(1, 1),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	reason, asks, asJSON := reasonFlag(cmd), yesFlag(cmd), cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		if asks() {
			c, err := s.Actions().Cluster(cmd.Context(), args[0])
			if err == nil && (c.State == "running" || c.State == "forming") {
				err = cli.Confirm(cmd, fmt.Sprintf("%s is %s. Members: %d.\nDissolve %[1]s?", c.Name, c.State, len(c.Members)))
			}
			if err != nil {
				return err
			}
		}
		d, err := s.Actions().Dissolve(cmd.Context(), args[0], *reason)
		if err != nil {
			return err
		}
		outcome := "Dissolved %s, from %s."
		if d.Already {
			outcome = "%s needs no dissolving: its end is at %s."
		}
		return cli.Print(cmd.OutOrStdout(), *asJSON, d, outcome, d.Name, timeCell(d.Ends))
	})
	return cmd
}
