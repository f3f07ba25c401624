// Package clitest checks what the obud and aad commands have in common.
package clitest

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// CheckHelp fails if a flag in a command tree is garbled in its help. pflag takes the
// first words in back quotes for the name of the flag's value, even if they are a command.
func CheckHelp(t *testing.T, cmd *cobra.Command) {
	t.Helper()
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		value, _ := pflag.UnquoteUsage(f)
		if strings.Contains(value, " ") || strings.HasPrefix(value, "-") || value != "" && f.Value.Type() == "bool" {
			t.Errorf("the help of %s shows --%s %s", cmd.CommandPath(), f.Name, value)
		}
	})
	for _, child := range cmd.Commands() {
		CheckHelp(t, child)
	}
}
