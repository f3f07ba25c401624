package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/text"
)

const maxInvitationFile = 4 << 10

func clusterCommand() *cobra.Command {
	return cli.Group("cluster", "Form, join and leave private groups of vehicles",
		clusterFormCommand(),
		enterCommand(&cobra.Command{
			Use:     "join NAME",
			Short:   "Join a cluster that has formed",
			Long:    "Gets this unit's share from the authority. The cluster token follows over the air, once\nenough members are in range.",
			Example: "  obud cluster join platoon --wait 10s",
		}, new(client.ClusterRequest), (*client.Client).JoinCluster),
		exitCommand(&cobra.Command{
			Use:   "leave NAME",
			Short: "Leave a cluster, and erase its keys",
			Long:  "Leaves a cluster at once, and tells the authority as soon as it is in reach. The others\nthen get new keys.",
		}, (*client.Client).LeaveCluster),
		exitCommand(&cobra.Command{
			Use:   "dissolve NAME",
			Short: "Vote, as a founder, to end a cluster",
			Long:  "The cluster ends once each of its founders has voted or left.",
		}, (*client.Client).DissolveCluster),
		clusterListCommand(),
	)
}

func clusterFormCommand() *cobra.Command {
	var r client.ClusterRequest
	cmd := enterCommand(&cobra.Command{
		Use:   "form NAME",
		Short: "Found a cluster, together with other vehicles",
		Long: "The cluster forms once enough vehicles have run this with the same name, within ten\n" +
			"minutes. The first sets its terms. A vehicle that comes after it has formed joins it.",
		Example: "  obud cluster form platoon --invitation-file code.txt --wait 1m",
	}, &r, (*client.Client).FormCluster)
	flags := cmd.Flags()
	flags.IntVar(&r.Founders, "founders", 0, "`N` vehicles form the cluster, and can dissolve it (default 3)")
	flags.IntVar(&r.Threshold, "threshold", 0, "`N` members must be in range of each other to get the cluster token (default 3)")
	flags.IntVar(&r.Steps, "steps", 0, "the cluster lives for `N` steps (default 360, which is an hour at the default step)")
	flags.IntVar(&r.MaxMembers, "max-members", 0, "at most `N` members at a time (default 64)")
	return cmd
}

func enterCommand(cmd *cobra.Command, r *client.ClusterRequest, enter func(*client.Client, context.Context, client.ClusterRequest) (client.Membership, error)) *cobra.Command {
	flags := cmd.Flags()
	flags.StringVar(&r.Invitation, "invitation", "", "the `CODE` that every member must give; other local users can see it here")
	file := flags.String("invitation-file", "", "read the code from `FILE`, or with - ask for it")
	cmd.MarkFlagsMutuallyExclusive("invitation", "invitation-file")
	wait := flags.Duration("wait", 0, "wait this long for the cluster token, and fail if it does not come")
	cmd.Args = cli.Args(1, 1)
	return withDaemon(cmd, func(c call, args []string) error {
		r.Name = args[0]
		if *file == "-" {
			var err error
			if r.Invitation, err = readSecret(cmd, "invitation code", func(string) error { return nil }); err != nil {
				return err
			}
		} else if flags.Changed("invitation-file") {
			code, err := text.ReadFile(*file, maxInvitationFile)
			if err != nil {
				return err
			}
			r.Invitation = string(code)
		}
		if (flags.Changed("invitation") || flags.Changed("invitation-file")) && strings.TrimSpace(r.Invitation) == "" {
			return errors.New("the invitation code is empty; give one, or leave the flag out for a cluster that any vehicle can join")
		}
		m, err := enter(c.daemon, cmd.Context(), *r)
		if err != nil {
			return err
		}
		// The daemon may restart meanwhile: it keeps its memberships.
		for end := time.Now().Add(*wait); (passing(err) || err == nil && m.State == client.ClusterWaiting) && time.Now().Before(end) && retry(c.Context()); {
			m, err = membership(c.Context(), c.daemon, m.Name)
		}
		if err == nil {
			err = printMembership(c, m)
		}
		if err == nil && *wait > 0 && m.State != client.ClusterReady {
			err = fmt.Errorf("no cluster token after %v: %s", *wait, text.Safe(m.Problem))
		}
		return err
	})
}

// membership keeps the name in what it returns, even after an error.
func membership(ctx context.Context, daemon *client.Client, name string) (m client.Membership, _ error) {
	all, err := daemon.Memberships(ctx)
	if i := slices.IndexFunc(all, func(m client.Membership) bool { return m.Name == name }); i >= 0 {
		return all[i], nil
	}
	if err == nil {
		err = &client.Error{Code: client.NotFound, Message: fmt.Sprintf("this unit is no longer in cluster %q", name)}
	}
	m.Name = name
	return m, err
}

func exitCommand(cmd *cobra.Command, exit func(*client.Client, context.Context, string) (client.Membership, error)) *cobra.Command {
	cmd.Args, cmd.ValidArgsFunction = cli.Args(1, 1), completeClusters
	return withDaemon(cmd, func(c call, args []string) error {
		m, err := exit(c.daemon, c.Context(), args[0])
		if err != nil {
			return err
		}
		return printMembership(c, m)
	})
}

// completeClusters offers the names of the unit's clusters to the shell.
func completeClusters(cmd *cobra.Command, _ []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	if daemon, err := connect(cmd); err == nil {
		all, _ := daemon.Memberships(cmd.Context()) // a shell has no use for the error
		for _, m := range all {
			names = append(names, m.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// clusterFlag adds --cluster to a command. It refuses an empty name, which an unset
// variable in a script would otherwise turn into a broadcast.
func clusterFlag(cmd *cobra.Command, name *string, usage string) {
	cmd.Flags().StringVar(name, "cluster", "", usage)
	_ = cmd.RegisterFlagCompletionFunc("cluster", completeClusters) // the flag exists
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if cmd.Flags().Changed("cluster") && *name == "" {
			return errors.New("--cluster is empty; name a cluster, or leave the flag out")
		}
		return nil
	}
}

func clusterListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "Show this unit's clusters, and what each waits for", Args: cli.Args(0, 0)}
	all := cmd.Flags().Bool("all", false, "list every current cluster instead, as the authority has them")
	return withDaemon(cmd, func(c call, _ []string) error {
		if *all {
			return listAllClusters(c)
		}
		own, err := c.daemon.Memberships(cmd.Context())
		if err == nil && len(own) == 0 && !c.asJSON {
			fmt.Fprintln(cmd.ErrOrStderr(), whyNoClusters(c))
		}
		for _, m := range own {
			err = errors.Join(err, printMembership(c, m))
		}
		return err
	})
}

func whyNoClusters(c call) string {
	if s, err := c.daemon.Status(c.Context()); err == nil && s.State == client.KeystoreLocked {
		return "This unit's clusters cannot be read without its keystore's key; `obud status` says why."
	}
	return "This unit is in no cluster; --all lists those that it could join."
}

func listAllClusters(cmd call) error {
	all, err := cmd.daemon.Clusters(cmd.Context())
	switch {
	case err != nil:
		return err
	case cmd.asJSON:
		for _, c := range all {
			err = errors.Join(err, cli.PrintJSON(cmd.OutOrStdout(), c))
		}
		return err
	case len(all) == 0:
		fmt.Fprintln(cmd.ErrOrStderr(), "There are no clusters; start one with `obud cluster form NAME`.")
		return nil
	}
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tSTATE\tMEMBERS\tTHRESHOLD\tENTRY\tENDS")
	for _, c := range all {
		state, of, entry := "formed", c.MaxMembers, "open"
		if !c.Formed {
			state, of = "forming", c.Founders
		}
		if c.Invitation {
			entry = "invitation"
		}
		fmt.Fprintf(table, "%s\t%s\t%d of %d\t%d\t%s\t%s\n", text.Safe(c.Name), state, c.Members, of, c.Threshold, entry, c.Ends.Format(time.RFC3339))
	}
	return table.Flush()
}

func printMembership(c call, m client.Membership) error {
	return cli.Print(c.OutOrStdout(), c.asJSON, m, "%s", text.Safe(describeMembership(m)))
}

func describeMembership(m client.Membership) string {
	line := m.Name + ": " + string(m.State)
	switch {
	case m.State == client.ClusterReady:
		line = m.Name + ": holds the cluster token"
	case m.State == client.ClusterWaiting:
		line += " for " + string(m.WaitsFor) + ": " + m.Problem
	case m.Problem != "":
		return line + ": " + m.Problem
	default:
		return line
	}
	if !m.Formed {
		return line
	}
	line += fmt.Sprintf("; %d member", m.Members)
	if m.Members != 1 {
		line += "s"
	}
	if m.Votes > 0 {
		line += fmt.Sprintf("; %d of %d founders have left or voted to dissolve", m.Votes, m.Founders)
	}
	if !m.DealEnds.IsZero() && m.WaitsFor != client.AwaitsAuthority {
		line += "; needs the authority by " + m.DealEnds.Format(time.RFC3339)
	}
	if m.Ending {
		return line + "; ends soon, at " + m.Ends.Format(time.RFC3339)
	}
	return line + "; ends " + m.Ends.Format(time.RFC3339)
}
