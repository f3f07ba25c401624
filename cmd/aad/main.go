// Command aad is the authority of an obud fleet: it enrols vehicles, provisions
// them, keeps their clocks, traces reported frames and publishes the blacklist.
package main

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	_ "github.com/v2vauth/obud/internal/authority/store/postgres"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/version"
)

const systemDir = "/var/lib/aad"

func main() { os.Exit(cli.Main(rootCommand())) }

func rootCommand() *cobra.Command {
	root := &cobra.Command{Use: "aad", Short: "The authority of an obud fleet"}
	root.PersistentFlags().String("dir", defaultDir(), "the authority's `directory`; also set by AAD_DIR")
	_ = root.MarkPersistentFlagDirname("dir") // fails only for an unknown flag
	root.AddCommand(
		initCommand(),
		runCommand(),
		statusCommand(),
		vehicleCommand(),
		reportCommand(),
		suspectCommand(),
		clusterCommand(),
		auditCommand(),
		operatorCommand(),
		demoCommand(),
		backupCommand(),
		restoreCommand(),
		version.Command(),
	)
	return root
}

// defaultDir is the system's directory for root and wherever that exists, and
// otherwise one in the user's home.
func defaultDir() string {
	if dir := os.Getenv("AAD_DIR"); dir != "" {
		return dir
	}
	home, noHome := os.UserHomeDir()
	if _, err := os.Stat(systemDir); !errors.Is(err, fs.ErrNotExist) || os.Geteuid() == 0 || noHome != nil {
		return systemDir
	}
	return filepath.Join(cmp.Or(os.Getenv("XDG_STATE_HOME"), filepath.Join(home, ".local", "state")), "aad")
}

func dir(cmd *cobra.Command) string { return cmd.Flag("dir").Value.String() }

// operator is whom the audit log names.
func operator() string {
	name := "uid " + strconv.Itoa(os.Getuid())
	if u, err := user.Current(); err == nil {
		name = u.Username
	}
	if caller := os.Getenv("SUDO_USER"); caller != "" && caller != name {
		name = caller + " as " + name
	}
	return "operator " + text.Safe(name)
}

type action func(cmd *cobra.Command, s *authority.Service, args []string) error

// withAuthority runs an action with the authority open.
func withAuthority(run action) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		s, err := authority.Open(cmd.Context(), dir(cmd), authority.Options{Operator: operator()})
		if err != nil {
			return err
		}
		defer s.Close()
		return run(cmd, s, args)
	}
}
