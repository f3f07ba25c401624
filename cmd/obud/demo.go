package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/tool/demo"
	"github.com/v2vauth/obud/pseudonym"
)

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run an authority and a few vehicles in this process, and tell their story",
		Long:  "Needs no radio, root or network. It exits non-zero if a step does not happen.",
		Args:  cli.Args(0, 0),
	}
	var o demo.Options
	flags := cmd.Flags()
	flags.IntVar(&o.Vehicles, "vehicles", 5, fmt.Sprintf("how many, from %d to %d", demo.MinVehicles, demo.MaxVehicles))
	profile := flags.String("profile", pseudonym.Guarded.String(), "basic, bound, guarded or compact")
	pcap := flags.String("pcap", "", "write every frame on the air to `FILE`")
	flags.BoolVar(&o.Stay, "stay", false, "afterwards, keep the vehicles up for applications")
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		o.JSON, o.Out = *asJSON, cmd.OutOrStdout()
		if o.Profile, err = pseudonym.ParseProfile(*profile); err != nil {
			return err
		}
		if err := o.Validate(); err != nil {
			return err
		}
		if *pcap != "" {
			f, createErr := os.Create(*pcap)
			if createErr != nil {
				return createErr
			}
			defer func() { err = errors.Join(err, f.Close()) }()
			o.Pcap = f
		}
		return demo.Run(cmd.Context(), o)
	}
	return cmd
}
