package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/daemon/config"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/tool/doctor"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this unit, and say how to mend what is wrong",
		Long: "Checks the configuration, daemon, permissions, ports, radio, authority, clock and credentials. It changes\n" +
			"nothing, and the daemon may be running. It fails if the unit cannot do its job, even when the daemon's state is\n" +
			"ready; a line marked warning does not count. Run it as root or as the keystore's owner.",
		Args: cli.Args(0, 0),
	}
	named, asJSON := configFlag(cmd), cli.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		failures := 0
		doctor.Examine(cmd.Context(), cmp.Or(*named, config.DefaultPath), func(f doctor.Finding) {
			if f.Result == doctor.Failed {
				failures++
			}
			if *asJSON {
				err = cmp.Or(err, cli.PrintJSON(cmd.OutOrStdout(), f))
				return
			}
			for line := range strings.SplitSeq(f.Message, "\n") {
				_, writeErr := fmt.Fprintf(cmd.OutOrStdout(), "%-8s %-14s %s\n", f.Result, f.Check, text.Safe(line))
				err, f.Result, f.Check = cmp.Or(err, writeErr), "", ""
			}
		})
		if failures > 0 {
			err = fmt.Errorf("faults to mend: %d", failures)
		}
		return cmp.Or(cmd.Context().Err(), err)
	}
	return cmd
}
