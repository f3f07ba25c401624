package main

import (
	"cmp"
	"os"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/daemon/config"
	"github.com/v2vauth/obud/internal/daemon/service"
	"github.com/v2vauth/obud/internal/text"
)

func runCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "run", Short: "Run the daemon", Long: "Run the daemon until SIGINT or SIGTERM. SIGHUP reloads the configuration.", Args: cli.Args(0, 0)}
	path := configFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		reload := cli.Reloads()
		if os.Getenv("GOGC") == "" {
			go service.PaceCollector(cmd.Context())
		}
		return service.Run(cmd.Context(), cmp.Or(*path, config.DefaultPath), cmd.ErrOrStderr(), reload)
	}
	return cli.Daemon(cmd)
}

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Validate a configuration and exit",
		Long:  "Reads the configuration as the daemon would, and opens nothing else. To check the unit too, use `obud doctor`.",
		Args:  cli.Args(0, 0),
	}
	named, asJSON := configFlag(cmd), cli.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := config.Load(cmp.Or(*named, config.DefaultPath))
		if err != nil {
			return err
		}
		return cli.Print(cmd.OutOrStdout(), *asJSON, struct {
			Radio    string `json:"radio"`
			Keystore string `json:"keystore"`
			Socket   string `json:"socket"`
		}{cfg.Radio.Kind(), cfg.Keystore, cfg.Socket},
			"The configuration is valid: radio %s, keystore %s, socket %s", cfg.Radio.Kind(), text.Safe(cfg.Keystore), text.Safe(cfg.Socket))
	}
	return cmd
}
