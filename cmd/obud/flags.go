package main

import (
	"cmp"
	"errors"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/daemon/config"
)

// configFlag adds --config. Its value is empty unless the user named a file.
func configFlag(cmd *cobra.Command) *string {
	path := cmd.Flags().StringP("config", "c", os.Getenv("OBUD_CONFIG"), "the unit's configuration `FILE` (or $OBUD_CONFIG; otherwise "+config.DefaultPath+")")
	_ = cmd.MarkFlagFilename("config", "hcl") // the flag exists
	return path
}

// loadOrDefault reads the named file, or else the default one if there is one.
func loadOrDefault(named string) (config.Config, error) {
	cfg, err := config.Load(cmp.Or(named, config.DefaultPath))
	if named == "" && errors.Is(err, fs.ErrNotExist) {
		return config.Default(), nil
	}
	return cfg, err
}

// daemonFlags adds --socket and --config, and returns how to reach the daemon
// that they name. A flag outranks the environment, and a socket a file.
func daemonFlags(cmd *cobra.Command) func() (*client.Client, error) {
	socket := cmd.Flags().StringP("socket", "s", os.Getenv("OBUD_SOCKET"), "the daemon's socket `PATH` (or $OBUD_SOCKET; otherwise the configuration's)")
	named := configFlag(cmd)
	return func() (*client.Client, error) {
		if *socket != "" && (cmd.Flags().Changed("socket") || !cmd.Flags().Changed("config")) {
			return client.New(*socket), nil
		}
		cfg, err := loadOrDefault(*named)
		if *named == "" && errors.Is(err, fs.ErrPermission) {
			cfg, err = config.Default(), nil // an application need not be able to read it
		}
		return client.New(cfg.Socket), err
	}
}
