package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/cli"
)

func operatorCommand() *cobra.Command {
	return cli.Group("operator", "Add, list and revoke the people who may use the console",
		operatorAddCommand(), operatorListCommand(), operatorRevokeCommand())
}

func operatorAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "add NAME",
		Short:             "Add an operator, and print the secret that signs in to the console",
		Example:           "  aad operator add dispatch\n  aad operator add night-shift --role admin",
		Args:              cli.Args(1, 1),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	role := cmd.Flags().String("role", string(store.Viewer), "viewer, who can only look, or admin")
	asJSON := cli.JSONFlag(cmd)
	completeFlag(cmd, "role", string(store.Viewer), string(store.Admin))
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		o, secret, err := authority.OperatorsOf(s).Add(cmd.Context(), args[0], store.Role(*role))
		if err != nil {
			return err
		}
		err = cli.Print(cmd.OutOrStdout(), *asJSON, struct {
			store.Operator
			Secret string `json:"secret"`
		}{o, secret}, "%s", secret)
		if err != nil {
			return fmt.Errorf("%q was added, but the secret could not be printed (%w); use `aad operator revoke`, and add the name again", o.Name, err)
		}
		if !*asJSON {
			hint(cmd, "This secret signs %s in to the console as %s. It is not shown again.", o.Name, o.Role)
		}
		if s.Config().Console.Listen == "" {
			hint(cmd, "The console is off. Set console_listen in the directory's aad.hcl, such as to \"127.0.0.1:7449\", and restart aad.")
		}
		return nil
	})
	return cmd
}

var operatorListing = listing[store.Operator]{
	columns: []string{"name", "role", "added", "revoked"},
	cells: func(o store.Operator) []string {
		return []string{o.Name, string(o.Role), timeCell(o.Added), timeCell(o.Revoked)}
	},
	none: "No operators. `aad operator add NAME` adds one.",
}

func operatorListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the operators", Args: cli.Args(0, 0)}
	f := formatFlags(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, _ []string) error {
		return operatorListing.print(cmd, f, authority.OperatorsOf(s).All(cmd.Context()))
	})
	return cmd
}

func operatorRevokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "revoke NAME",
		Short:             "End an operator's secret, and sign the operator out everywhere",
		Args:              cli.Args(1, 1),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		o, err := authority.OperatorsOf(s).Revoke(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return cli.Print(cmd.OutOrStdout(), *asJSON, o, "%s is revoked, and signed out everywhere.", o.Name)
	})
	return cmd
}
