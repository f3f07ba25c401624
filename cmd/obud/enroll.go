package main

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/daemon/service"
	"github.com/v2vauth/obud/internal/text"
)

// maxInput bounds what a command reads as one token, payload or frame.
const maxInput = 32 << 10

func enrollCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "enroll TOKEN",
		Aliases: []string{"enrol"},
		Short:   "Join an authority's fleet with a one-time enrolment token",
		Long: "Redeems an enrolment token from `aad vehicle add` or `aad vehicle rejoin`, and fetches the time, the blacklist\n" +
			"and credentials. If the daemon is running, it returns soon after the unit works, and the daemon fetches the\n" +
			"rest of the window. Otherwise it fetches the whole window; interrupt it to leave the rest to the daemon.\n" +
			"If it fails, it is safe to repeat the same command.\n" +
			"With - as TOKEN it reads standard input, so that other users cannot see the enrolment token.",
		Args: cli.Args(1, 1),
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
			raw, err := readInput(cmd, cmd.InOrStdin())
			if err == nil {
				raw, err = text.Decode(raw)
			}
			if err != nil {
				return err
			}
			request.Token = string(raw)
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

// readInput reads all of r, up to maxInput, and stops waiting at an interrupt.
func readInput(cmd *cobra.Command, r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(cli.Interruptible(cmd.Context(), r), maxInput+1))
	if len(data) > maxInput {
		err = fmt.Errorf("the input is over the limit of %d bytes; check that it is the right file", maxInput)
	}
	return data, err
}
