package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/cli"
)

const forgottenHint = `Warning: this authority was restored from a backup. If %s was first added after that backup,
the keys that its unit got then cannot be blacklisted, and their frames pass until %s at the latest.
If it was rejoined after the backup, rejoin and revoke it again, once for each rejoin that was lost.`

// yesFlag adds --yes, and returns a function that says whether to ask first.
func yesFlag(cmd *cobra.Command) func() bool {
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask first; only a person at a terminal is ever asked")
	return func() bool { return !*yes && cli.Attended(cmd) }
}

func reasonFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("reason", "", "`text` for the audit log")
}

func revokeCommand() *cobra.Command {
	return withdrawal{"Revoke", (*authority.Service).Revoke}.command(&cobra.Command{
		Use:               "revoke NAME",
		Short:             "Blacklist a vehicle and stop its renewals",
		ValidArgsFunction: completeVehicles(authority.Enrolled, authority.Waiting, authority.Expired),
	})
}

func retireCommand() *cobra.Command {
	retire := func(s *authority.Service, ctx context.Context, name, reason string) (authority.Revocation, error) {
		return s.Actions().Retire(ctx, name, reason)
	}
	return withdrawal{"Retire", retire}.command(&cobra.Command{
		Use:               "retire NAME",
		Short:             "Blacklist a vehicle that has left the fleet, and list it apart from the revoked",
		Example:           "  aad vehicle retire bus-12 --reason sold",
		ValidArgsFunction: completeVehicles(authority.Enrolled, authority.Revoked),
	})
}

// A withdrawal is revoking or retiring.
type withdrawal struct {
	verb string
	do   func(s *authority.Service, ctx context.Context, name, reason string) (authority.Revocation, error)
}

func (w withdrawal) command(cmd *cobra.Command) *cobra.Command {
	reason, asks, asJSON := reasonFlag(cmd), yesFlag(cmd), cli.JSONFlag(cmd)
	cmd.Args = cli.Args(1, 1)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		if asks() {
			if err := w.confirm(cmd, s, args[0]); err != nil {
				return err
			}
		}
		r, err := w.do(s, cmd.Context(), args[0], *reason)
		if err != nil {
			return err
		}
		err = cli.Print(cmd.OutOrStdout(), *asJSON, r, "%s", w.outcome(r))
		if !r.ForgottenUntil.IsZero() {
			hint(cmd, forgottenHint, r.Name, timeCell(r.ForgottenUntil))
		}
		return err
	})
	return cmd
}

// confirm shows enough of the vehicle for a wrong name to be noticed.
func (w withdrawal) confirm(cmd *cobra.Command, s *authority.Service, name string) error {
	v, err := s.Fleet().Vehicle(cmd.Context(), name)
	if err != nil || !v.Revoked.IsZero() {
		return err
	}
	about := fmt.Sprintf("%s is %s", v.Name, v.Status)
	if v.Online {
		about += ", and online now"
	} else if !v.LastSeen.IsZero() {
		about += ", and was last seen at " + timeCell(v.LastSeen)
	}
	if len(v.Labels) > 0 {
		about += fmt.Sprintf(" (%v)", v.Labels)
	}
	effect := "Other vehicles will drop its messages. To come back, its unit must be enrolled again."
	if v.Status != authority.Enrolled {
		effect = "Its enrolment token will stop working."
	}
	return cli.Confirm(cmd, fmt.Sprintf("%s.\n%s\n%s %s?", about, effect, w.verb, v.Name))
}

func (w withdrawal) outcome(r authority.Revocation) string {
	state := "revoked"
	if r.Retired {
		state = "retired"
	}
	switch {
	case r.Relisted:
		return fmt.Sprintf("%s is now listed as %s. It has been shut out since %s.", r.Name, state, timeCell(r.Revoked))
	case r.Already:
		return fmt.Sprintf("%s was already %s, at %s.", r.Name, state, timeCell(r.Revoked))
	case r.ListedUntil.IsZero():
		return fmt.Sprintf("%sd %s. This authority has given it no credentials that are still good, so it needs no blacklist entry.", w.verb, r.Name)
	}
	return fmt.Sprintf("%sd %s. It is on the blacklist until its credentials run out, at %s.", w.verb, r.Name, timeCell(r.ListedUntil))
}
