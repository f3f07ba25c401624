package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/cli"
)

func renameCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rename OLD NEW",
		Short: "Give a vehicle another name",
		Long: `Give a vehicle another name. Its keys, labels, reports and history stay its own,
and so does an enrolment token that it has yet to use.`,
		Args:              cli.Args(2, 2),
		ValidArgsFunction: completeVehicles(),
	}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		r, err := s.Actions().Rename(cmd.Context(), args[0], args[1])
		if err != nil {
			return err
		}
		defer warn(cmd, r.Warnings)
		return cli.Print(cmd.OutOrStdout(), *asJSON, r, "Renamed %s to %s.", r.From, r.To)
	})
	return cmd
}

func removeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "remove NAME",
		Short:             "Delete a vehicle that has never enrolled, and free its name",
		SuggestFor:        []string{"delete", "rm"},
		Args:              cli.Args(1, 1),
		ValidArgsFunction: completeVehicles(authority.Waiting, authority.Expired),
	}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		name, err := s.Actions().Remove(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return cli.Print(cmd.OutOrStdout(), *asJSON, struct {
			Name string `json:"name"`
		}{name}, "Removed %s. Its enrolment token no longer works.", name)
	})
	return cmd
}

func labelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "label NAME [LABEL=VALUE]...",
		Short:             "Set or delete a vehicle's labels, and print them all",
		Example:           "  aad vehicle label bus-12 depot=north 'plate=AB 123'\n  aad vehicle label bus-12 driver=    # deletes it",
		Args:              cli.Args(1, 100),
		ValidArgsFunction: completeVehicles(),
	}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		changes := authority.Labels{}
		for _, pair := range args[1:] {
			name, value, ok := strings.Cut(pair, "=")
			if !ok {
				return fmt.Errorf("cannot read %.80q; write a label as depot=north, or depot= to delete it, in quotation marks if it has spaces", pair)
			}
			if _, twice := changes[name]; twice {
				return fmt.Errorf("the label %.80q is given twice", name)
			}
			changes[name] = value
		}
		all, err := s.Actions().Label(cmd.Context(), args[0], changes)
		if err != nil {
			return err
		}
		if len(all) == 0 {
			return cli.Print(cmd.OutOrStdout(), *asJSON, all, "It has no labels.")
		}
		return cli.Print(cmd.OutOrStdout(), *asJSON, all, "%v", all)
	})
	return cmd
}
