package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/cli"
)

const maxCompletions = 500

func vehicleCommand() *cobra.Command {
	return cli.Group("vehicle", "Add vehicles, see how they are, and take them out of the fleet",
		addCommand(), importCommand(), tokenCommand(), listCommand(), vehicleShowCommand(),
		renameCommand(), labelCommand(), removeCommand(), retireCommand(), revokeCommand(), rejoinCommand(), clearCommand())
}

// ticket is an authority.Ticket with its secret in the open.
type ticket struct {
	Name    string    `json:"name"`
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

func reveal(t authority.Ticket) ticket { return ticket{t.Name, t.Token.Encode(), t.Expires} }

// printTicket leaves the token alone on standard output.
func printTicket(cmd *cobra.Command, t authority.Ticket, asJSON bool) (err error) {
	if asJSON {
		err = cli.PrintJSON(cmd.OutOrStdout(), reveal(t))
	} else if _, err = fmt.Fprintln(cmd.OutOrStdout(), t.Token.Encode()); err == nil {
		hint(cmd, "Give this enrolment token to `obud enroll -` on %s, which asks for it. It works once, until %s, and is not shown again.", t.Name, timeCell(t.Expires))
	}
	if err != nil {
		return fmt.Errorf("%q is waiting to enrol, but its enrolment token could not be printed (%w); get another with `aad vehicle token`", t.Name, err)
	}
	return nil
}

// ticketCommand completes cmd as one that takes a name and prints an enrolment token.
func ticketCommand(issue func(*authority.Service, context.Context, string) (authority.Ticket, error), cmd *cobra.Command) *cobra.Command {
	asJSON := cli.JSONFlag(cmd)
	cmd.Args = cli.Args(1, 1)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		t, err := issue(s, cmd.Context(), args[0])
		if err != nil {
			return err
		}
		if err := printTicket(cmd, t, *asJSON); err != nil {
			return err
		}
		similar, _ := s.Actions().Similar(cmd.Context(), t.Name) // the enrolment token is good without this advice
		warn(cmd, similar)
		return nil
	})
	return cmd
}

func addCommand() *cobra.Command {
	return ticketCommand((*authority.Service).AddVehicle, &cobra.Command{
		Use:               "add NAME",
		Short:             "Add a vehicle and print its enrolment token",
		Example:           "  aad vehicle add bus-12 | obud enroll -",
		ValidArgsFunction: cobra.NoFileCompletions,
	})
}

func tokenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "token {NAME | --all}",
		Short:             "Replace the lost or expired enrolment token of a vehicle that has not enrolled",
		Args:              cli.Args(0, 1),
		ValidArgsFunction: completeVehicles(authority.Waiting, authority.Expired),
	}
	all := cmd.Flags().Bool("all", false, "replace every unused enrolment token, and print the new ones as CSV")
	output, asJSON := outputFlag(cmd), cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		switch {
		case *all == (len(args) == 1), !*all && *output != "":
			return fmt.Errorf("give either a vehicle's name, or --all with an optional --output; usage: %s", cmd.UseLine())
		case *all:
			return deliver(cmd, *output, *asJSON, func(to authority.Delivery) error { return s.ReissueAll(cmd.Context(), to) })
		}
		t, err := s.Reissue(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return printTicket(cmd, t, *asJSON)
	})
	return cmd
}

func rejoinCommand() *cobra.Command {
	return ticketCommand((*authority.Service).Rejoin, &cobra.Command{
		Use:               "rejoin NAME",
		Short:             "Let a revoked or retired vehicle back in, and print its new enrolment token",
		ValidArgsFunction: completeVehicles(authority.Revoked, authority.Retired),
	})
}

func clearCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "clear NAME",
		Short: `Take "cloned" off a vehicle, once only one unit has its keystore`,
		Long: `Take "cloned" off a vehicle, once only one unit has its keystore: for instance,
after its own card was put back from an image. If someone else may have a copy,
revoke the vehicle and rejoin it instead.`,
		Args:              cli.Args(1, 1),
		ValidArgsFunction: completeVehicles(authority.Enrolled),
	}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		name, err := s.Clear(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return cli.Print(cmd.OutOrStdout(), *asJSON, struct {
			Name string `json:"name"`
		}{name}, "Cleared %s. It is marked again if two units still use its key.", name)
	})
	return cmd
}

// completeVehicles offers the names of vehicles with any of the statuses; with none, all.
func completeVehicles(statuses ...authority.Status) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, prefix string) (names []string, _ cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		err := withAuthority(func(cmd *cobra.Command, s *authority.Service, _ []string) error {
			for v, err := range s.Vehicles(cmd.Context()) {
				if err != nil || len(names) == maxCompletions {
					return err
				}
				if strings.HasPrefix(v.Name, prefix) && (len(statuses) == 0 || slices.Contains(statuses, v.Status)) {
					names = append(names, v.Name)
				}
			}
			return nil
		})(cmd, nil)
		if err != nil {
			return nil, cobra.ShellCompDirectiveError
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}
