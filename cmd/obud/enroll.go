package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/daemon/service"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/uplink"
)

func enrollCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "enroll -",
		Aliases: []string{"enrol"},
		Short:   "Join an authority's fleet with a one-time enrolment token",
		Long: "Redeems an enrolment token from `aad vehicle add` or `aad vehicle rejoin`, and fetches the time, the blacklist\n" +
			"and credentials. If the daemon is running, it returns soon after the unit works, and the daemon fetches the\n" +
			"rest of the window. Otherwise it fetches the whole window; interrupt it to leave the rest to the daemon.\n" +
			"If it fails, it is safe to repeat the same command.\n" +
			"It asks for the enrolment token, or reads it from standard input. The enrolment token can also take the\n" +
			"place of -, but other users of the machine can then see it.",
		Example: "  sudo obud enroll -\n  aad vehicle add bus-12 | obud enroll -",
		Args:    cli.Args(1, 1),
	}
	var request client.EnrollRequest
	cmd.Flags().BoolVar(&request.Replace, "replace", false, "give up an enrolment that still works")
	named, asJSON := configFlag(cmd), cli.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, err := loadOrDefault(*named)
		if err != nil {
			return err
		}
		request.Token = args[0]
		if request.Token == "-" {
			request.Token, err = readSecret(cmd, "enrolment token", func(typed string) error {
				_, err := uplink.ParseToken(typed)
				return err
			})
			if err != nil {
				return err
			}
		}
		progress := cli.NewProgress(cmd.ErrOrStderr())
		e, err := service.Enroll(cmd.Context(), cfg, request, func(done, total int) {
			switch {
			case total == 0:
				progress.Show("waiting for the authority")
			case done < 2: // the first may be of a period that is ending
				progress.Show("%d of %d periods' credentials", done, total)
			default:
				progress.Show("%d of %d periods' credentials; Ctrl-C leaves the rest to the daemon", done, total)
			}
		})
		progress.End()
		switch {
		case err != nil:
			return err
		case *asJSON:
			return cli.PrintJSON(cmd.OutOrStdout(), e)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Enrolled as %s, in the %s profile.\n", text.Safe(e.Vehicle), e.Profile)
		if !e.Until.IsZero() {
			fmt.Fprintf(cmd.OutOrStdout(), "Its credentials last until %s; the daemon renews them.\n", e.Until.Format(time.RFC3339))
		}
		if e.Downloading {
			fmt.Fprintln(cmd.OutOrStdout(), "The daemon is downloading more; `obud status` shows how far it is.")
		}
		if e.Warning != "" {
			fmt.Fprintf(cmd.ErrOrStderr(), "warning: %s; the daemon will keep trying\n", text.Safe(e.Warning))
		}
		return nil
	}
	return cmd
}
