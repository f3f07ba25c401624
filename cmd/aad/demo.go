package main

import (
	"errors"
	"fmt"
	"net"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/console"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/tool/pilot"
)

const demoHint = `That address signs you in to the console of a fleet of 30 simulated cars. In a few seconds:
  %-8s is dead          %-8s has been cloned
  %-8s has lost its radio, and others drive in and out of coverage
  %-8s lies, and is reported: read a report, and revoke it
  %-8s has had its keys stolen by a forger, and becomes a suspect
aad's commands work too, as in: aad --dir %s status
Ctrl-C ends the demo, and removes its files.`

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run an authority, its console and thirty simulated cars, in this process",
		Long: "Run an authority, its console and thirty simulated cars, in this process, and print an\n" +
			"address that signs in. It needs no radio or root, and leaves any real authority alone.",
		Args: cli.Args(0, 0),
	}
	listen := cmd.Flags().String("listen", "127.0.0.1:0", "`host:port` of the console, on loopback; port 0 is any that is free")
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		config := authority.ConsoleConfig{Listen: *listen}
		if *listen == "" || config.Check() != nil {
			return fmt.Errorf("the demo has no TLS, so it cannot listen on %q; give an address such as 127.0.0.1:7449, and reach it from elsewhere with `ssh -L`", *listen)
		}
		l, err := net.Listen("tcp", *listen)
		if err != nil {
			return fmt.Errorf("%w; choose another address with --listen", err)
		}
		defer l.Close()
		progress := newProgress(cmd)
		fleet, err := pilot.Start(cmd.Context(), progress.vehicles)
		progress.End()
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, fleet.Close()) }()
		_, secret, err := authority.OperatorsOf(fleet.Authority()).Add(cmd.Context(), "demo", store.Admin)
		if err != nil {
			return err
		}
		log := hclog.New(&hclog.LoggerOptions{Name: "aad", Output: cmd.ErrOrStderr(), Level: hclog.Error})
		c, err := console.New(fleet.Authority(), console.Options{ConsoleConfig: config, Log: log, Demo: true})
		if err != nil {
			return err
		}
		defer c.Close()

		base := "http://" + l.Addr().String()
		started := struct {
			SignIn  string `json:"sign_in"`
			Console string `json:"console"`
			Secret  string `json:"secret"`
			Dir     string `json:"dir"`
		}{base + "/signin#" + secret, base, secret, fleet.Dir()}
		if err := cli.Print(cmd.OutOrStdout(), *asJSON, started, "%s", started.SignIn); err != nil {
			return err
		}
		if !*asJSON {
			hint(cmd, demoHint, pilot.Dead, pilot.Cloned, pilot.RadioDown, pilot.Liar, pilot.Copied, fleet.Dir())
		}
		group, ctx := errgroup.WithContext(cmd.Context())
		group.Go(func() error { return c.Serve(ctx, l) })
		fleet.Drive(ctx)
		return group.Wait()
	}
	return cmd
}
