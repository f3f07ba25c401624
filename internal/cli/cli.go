// Package cli holds what the obud and aad commands have in common.
package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/text"
)

// Main runs a command tree and returns the exit status. The commands' context
// ends at the first SIGINT or SIGTERM; a second one kills the process.
func Main(root *cobra.Command) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)

	root.SilenceUsage, root.SilenceErrors = true, true
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	acceptDays(root)
	acceptVersion(root, os.Args[1:])
	if isDaemon(root) {
		return runDaemon(ctx, root)
	}
	return run(ctx, root)
}

func run(ctx context.Context, root *cobra.Command) int {
	if err := root.ExecuteContext(ctx); err != nil {
		fmt.Fprintf(text.Escaping(root.ErrOrStderr()), "%s: %v\n", root.Name(), err)
		return 1
	}
	return 0
}

// Args accepts from least to most arguments, and otherwise shows the usage line.
func Args(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("wrong number of arguments (%d); usage: %s", len(args), cmd.UseLine())
		}
		return nil
	}
}

// Group returns a command that only holds others, and fails on an unknown one.
func Group(use, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{Use: use, Short: short, SuggestionsMinimumDistance: 2, RunE: func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %s? See `%s --help`", args[0], strings.Join(near, " or "), cmd.CommandPath())
			}
			return fmt.Errorf("unknown command %q; see `%s --help`", args[0], cmd.CommandPath())
		}
		return cmd.Help()
	}}
	group.AddCommand(commands...)
	return group
}

// JSONFlag adds --json to a command.
func JSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON, one object per line")
}

// PrintJSON writes v as one line, which is safe to show on a terminal.
func PrintJSON[T any](w io.Writer, v T) error {
	enc := json.NewEncoder(text.Escaping(w))
	enc.SetEscapeHTML(false)
	return enc.Encode(v)
}

// Print writes v as one line of JSON, or else the text that describes it and a newline.
func Print[T any](w io.Writer, asJSON bool, v T, format string, args ...any) error {
	if asJSON {
		return PrintJSON(w, v)
	}
	_, err := fmt.Fprintf(w, format+"\n", args...)
	return err
}
