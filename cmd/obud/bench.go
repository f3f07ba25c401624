package main

import (
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/tool/bench"
	"github.com/v2vauth/obud/pseudonym"
)

func benchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Time sealing and verifying on this machine, beside ECDSA",
		Long: "Bench times sealing and verifying in each profile, beside ECDSA P-256 in Go and, if it is\n" +
			"installed, in OpenSSL. It takes about ten seconds, needs no daemon, radio or enrolment, and\n" +
			"fails if any frame gets the wrong verdict.",
		Args: cli.Args(0, 0),
	}
	asJSON := cli.JSONFlag(cmd)
	versions := cmd.Flags().IntSlice("protocol", []int{2}, "the protocol `VERSION` to time: 1, 2, or 1,2 for both")
	threshold := cmd.Flags().Int("threshold", pseudonym.DefaultThreshold, "the threshold `T` of protocol 2, from 8 to 32")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if cmd.Flags().Changed("threshold") && !slices.Contains(*versions, 2) {
			return errors.New("protocol 1 has no threshold; leave out --threshold, or give --protocol 2")
		}
		fleets, err := bench.Fleets(*versions, *threshold)
		if err != nil {
			return err
		}
		if !*asJSON {
			fmt.Fprintln(cmd.ErrOrStderr(), "Measuring, for about ten seconds...")
		}
		results, err := bench.Run(cmd.Context(), fleets, 8*time.Second)
		if err != nil {
			return err
		}
		if err := bench.AddOpenSSL(cmd.Context(), results); cmd.Context().Err() != nil {
			return cmd.Context().Err()
		} else if err != nil && !errors.Is(err, exec.ErrNotFound) {
			fmt.Fprintf(cmd.ErrOrStderr(), "OpenSSL is left out: %v\n", err)
		}
		if !*asJSON {
			return bench.WriteTable(cmd.OutOrStdout(), results)
		}
		for _, r := range results {
			if err := cli.PrintJSON(cmd.OutOrStdout(), r); err != nil {
				return err
			}
		}
		return nil
	}
	return cmd
}
