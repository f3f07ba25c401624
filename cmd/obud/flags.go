package main

import (
	"cmp"
	"errors"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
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

// A call is one run of a command that talks to the daemon.
type call struct {
	*cobra.Command
	daemon *client.Client
	asJSON bool
}

// withDaemon gives cmd the flags --socket, --config and --json, and has it do run.
func withDaemon(cmd *cobra.Command, run func(c call, args []string) error) *cobra.Command {
	cmd.Flags().StringP("socket", "s", os.Getenv("OBUD_SOCKET"), "the daemon's socket `PATH` (or $OBUD_SOCKET; otherwise the configuration's)")
	configFlag(cmd)
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		daemon, err := connect(cmd)
		if err != nil {
			return err
		}
		return run(call{cmd, daemon, *asJSON}, args)
	}
	return cmd
}

// connect returns a client for the daemon that withDaemon's flags name. A flag
// outranks the environment, and --socket outranks --config.
func connect(cmd *cobra.Command) (*client.Client, error) {
	socket, named := cmd.Flag("socket"), cmd.Flag("config")
	if socket.Value.String() != "" && (socket.Changed || !named.Changed) {
		return client.New(socket.Value.String()), nil
	}
	cfg, err := loadOrDefault(named.Value.String())
	if named.Value.String() == "" && errors.Is(err, fs.ErrPermission) {
		cfg, err = config.Default(), nil // an application need not be able to read it
	}
	return client.New(cfg.Socket), err
}
