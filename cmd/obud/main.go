// Command obud is the on-board unit daemon and the tools that talk to it.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/version"
)

func main() { os.Exit(cli.Main(rootCommand())) }

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "obud",
		Short: "Anonymous V2V authentication, with no certificates or signatures",
		Long: "obud seals the safety messages that a vehicle sends and verifies those that it receives.\n" +
			"To see the whole system run, try `obud demo`.",
	}
	root.AddCommand(
		demoCommand(),
		runCommand(),
		checkCommand(),
		doctorCommand(),
		enrollCommand(),
		keystoreCommand(),
		sendCommand(),
		listenCommand(),
		statusCommand(),
		reportCommand(),
		clusterCommand(),
		gnssCommand(),
		inspectCommand(),
		benchCommand(),
		version.Command(),
	)
	return root
}
