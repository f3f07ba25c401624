package main

import (
	"context"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/cli/logqueue"
)

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Serve vehicles, and the console if console_listen is set",
		Long:  "Serve vehicles until SIGINT or SIGTERM. SIGHUP reloads the directory's aad.hcl.",
		Args:  cli.Args(0, 0),
	}
	listen := cmd.Flags().String("listen", "", "`host:port` to listen on, in place of the setting")
	metrics := cmd.Flags().String("metrics-listen", "", "`host:port` for /metrics and /healthz, in place of the setting")
	asJSON := cmd.Flags().Bool("json", false, "log JSON, one object per line")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		reload := cli.Reloads()
		log := hclog.New(&hclog.LoggerOptions{Name: "aad", Output: cmd.ErrOrStderr(), JSONFormat: *asJSON})
		s, err := authority.Open(cmd.Context(), dir(cmd), authority.Options{Logger: log, Patient: true})
		if err != nil {
			return err
		}
		defer s.Close()
		queue := logqueue.Of(cmd.ErrOrStderr())
		queue.ReportTo(log)
		s.Server.CountLostLogLines(queue.Lost)
		return withConsole(cmd.Context(), s, log, func(ctx context.Context) error { return s.Run(ctx, *listen, *metrics, reload) })
	}
	return cli.Daemon(cmd)
}
