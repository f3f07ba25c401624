package main

import (
	"encoding/base64"
	"errors"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
)

func reportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "report [ID] --reason TEXT",
		Short: "Report a received message to the authority",
		Long: "Reports the message with an ID that `obud listen` showed, or a whole frame from `obud listen --frames`.\n" +
			"The report waits on disk until the authority is in reach. A reporter never learns the verdict.",
		Example: "  obud report 5f0c9a41d27be803 --reason 'reports a car that is not there'",
		Args:    cli.Args(0, 1),
	}
	var report client.Report
	cmd.Flags().StringVar(&report.Reason, "reason", "", "what is wrong with the message, for the operator")
	frame := cmd.Flags().String("frame", "", "the whole frame, in hexadecimal or base64, in place of an ID")
	return withDaemon(cmd, func(c call, args []string) (err error) {
		if report.Reason == "" {
			return errors.New("say what is wrong with the message, with --reason TEXT")
		}
		if len(args) > 0 {
			report.ID = args[0]
		}
		if report.Frame, err = parseHex([]byte(*frame)); err != nil {
			if report.Frame, err = base64.StdEncoding.DecodeString(*frame); err != nil {
				return errors.New("--frame is neither hexadecimal nor base64; copy it from `obud listen --frames`")
			}
		}
		if err := c.daemon.Report(c.Context(), report); err != nil {
			return err
		}
		return cli.Print(c.OutOrStdout(), c.asJSON, map[string]bool{"queued": true},
			"The report is stored, and goes to the authority as soon as that is in reach.")
	})
}
