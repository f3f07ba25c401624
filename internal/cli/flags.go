package cli

import (
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/v2vauth/obud/internal/text"
)

// days is a duration flag's value that also takes days.
type days struct{ pflag.Value }

func (d days) Set(s string) error {
	parsed, err := text.ParseDuration(s)
	if err != nil {
		return err
	}
	return d.Value.Set(parsed.String())
}

// acceptDays makes every duration flag in a command tree take days.
func acceptDays(cmd *cobra.Command) {
	wrap := func(f *pflag.Flag) {
		if _, done := f.Value.(days); done || f.Value.Type() != "duration" {
			return
		}
		f.Value = days{f.Value}
		if f.DefValue == "0s" {
			f.DefValue = "0" // which help leaves out for any type
		}
	}
	cmd.Flags().VisitAll(wrap)
	cmd.PersistentFlags().VisitAll(wrap)
	for _, child := range cmd.Commands() {
		acceptDays(child)
	}
}

// acceptVersion makes --version, as the first argument, run the version command.
func acceptVersion(root *cobra.Command, args []string) {
	if len(args) > 0 && slices.Contains([]string{"--version", "-version", "-v", "-V"}, args[0]) {
		root.SetArgs(append([]string{"version"}, args[1:]...))
	}
}
