package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/atomicfile"
	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/cli"
)

func importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Add the vehicles in a CSV file, all or none, and print their enrolment tokens as CSV",
		Long: `Add the vehicles in a CSV file, all or none, and print their enrolment tokens as CSV.

The file needs a column headed "name"; its other columns become labels.
A FILE of - is standard input.`,
		Example: "  aad vehicle import fleet.csv --output tokens.csv\n  aad vehicle import fleet.csv --column VIN --dry-run\n  aad vehicle import fleet.csv --skip-existing --output more-tokens.csv",
		Args:    cli.Args(1, 1),
	}
	column := cmd.Flags().String("column", "name", "`heading` of the column that holds the names")
	var options authority.ImportOptions
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "check the file and say what would be added, but change nothing")
	cmd.Flags().BoolVar(&options.SkipExisting, "skip-existing", false, "pass over the vehicles that the fleet already has")
	cmd.Flags().BoolVar(&options.UpdateLabels, "update-labels", false, "like --skip-existing, but give those vehicles the file's labels")
	noLabels := cmd.Flags().Bool("no-labels", false, "ignore the other columns")
	cmd.MarkFlagsMutuallyExclusive("update-labels", "no-labels")
	output, asJSON := outputFlag(cmd), cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		in, name := cmd.InOrStdin(), "standard input"
		if args[0] != "-" {
			f, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer f.Close()
			in, name = f, args[0]
		}
		raw, err := io.ReadAll(io.LimitReader(in, authority.MaxSheetSize+1))
		if err != nil {
			return err
		}
		sheet, err := authority.ParseSheet(raw, *column)
		if *noLabels {
			sheet.Labels = nil
		}
		var result authority.ImportResult
		if err == nil {
			err = deliver(cmd, *output, *asJSON, func(to authority.Delivery) (err error) {
				result, err = s.Import(cmd.Context(), sheet, options, to)
				return err
			})
		}
		if err != nil {
			return fmt.Errorf("nothing imported from %s: %w", name, err)
		}
		return printImport(cmd, result, options, *asJSON)
	})
	return cmd
}

// printImport leaves standard output to the enrolment tokens, unless this is a dry run.
func printImport(cmd *cobra.Command, r authority.ImportResult, options authority.ImportOptions, asJSON bool) error {
	if r.DryRun && asJSON {
		return cli.PrintJSON(cmd.OutOrStdout(), r)
	}
	out, outcome := cmd.ErrOrStderr(), fmt.Sprintf("Vehicles added: %d.", r.Added)
	if r.DryRun {
		out, outcome = cmd.OutOrStdout(), fmt.Sprintf("Nothing has changed, since this is a dry run. Vehicles to add: %d.", r.Added)
	}
	if options.UpdateLabels {
		outcome += fmt.Sprintf(" Already in the fleet, and taking the file's labels: %d.", r.Existing)
	} else if options.SkipExisting {
		outcome += fmt.Sprintf(" Already in the fleet, and skipped: %d.", r.Existing)
	}
	first := strings.Join(mapped(r.First, strconv.Quote), ", ")
	if r.Added+r.Existing > len(r.First) {
		first += " and so on"
	}
	lines := []string{fmt.Sprintf("The names are from the column %q: %s.", r.Column, first)}
	if len(r.Labels) > 0 {
		lines = append(lines, fmt.Sprintf("The labels are %s. To take the names from one of those, use --column.", strings.Join(r.Labels, ", ")))
	}
	_, err := fmt.Fprintln(out, strings.Join(append(lines, outcome), "\n"))
	warn(cmd, r.Warnings)
	return err
}

func warn(cmd *cobra.Command, warnings []string) {
	for _, w := range warnings {
		hint(cmd, "Warning: %s.", w)
	}
}

func outputFlag(cmd *cobra.Command) *string {
	return cmd.Flags().StringP("output", "o", "", "write the enrolment tokens to this new, private `file` instead, or to a dated one in this directory")
}

var ticketListing = listing[ticket]{
	columns: []string{"name", "token", "expires"},
	cells:   func(t ticket) []string { return []string{t.Name, t.Token, timeCell(t.Expires)} },
}

// deliver runs a change to many vehicles, whose tokens go to a file or standard output.
func deliver(cmd *cobra.Command, path string, asJSON bool, change func(authority.Delivery) error) error {
	extension := ".csv"
	if asJSON {
		extension = ".json"
	}
	path, err := datedPath(path, "tokens", extension)
	if err != nil {
		return err
	}
	p, saved := newProgress(cmd), 0
	err = change(authority.Delivery{Progress: p.vehicles, Save: func(tickets []authority.Ticket) error {
		var data bytes.Buffer
		_, err := ticketListing.write(&data, format{json: asJSON, csv: !asJSON}, func(yield func(ticket, error) bool) {
			for _, t := range tickets {
				if !yield(reveal(t), nil) {
					return
				}
			}
		})
		if err == nil {
			err = save(cmd.OutOrStdout(), path, data.Bytes())
		}
		if err != nil {
			return fmt.Errorf("cannot save the enrolment tokens: %w", err)
		}
		saved = len(tickets)
		return nil
	}})
	p.End()
	switch {
	case err != nil && saved > 0:
		return fmt.Errorf("%w; the enrolment tokens just written are void", err)
	case err != nil, saved == 0:
		return err
	}
	hint(cmd, "Enrolment tokens issued: %d. Each works once, with `obud enroll -`, and is not shown again.", saved)
	if path != "" {
		hint(cmd, "They are in %s.", path)
	}
	return nil
}

// save writes data durably, to a new file or if there is no path to stdout.
func save(stdout io.Writer, path string, data []byte) error {
	if path == "" {
		if _, err := stdout.Write(data); err != nil {
			return err
		}
		if f, ok := stdout.(*os.File); ok {
			if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
				return f.Sync()
			}
		}
		return nil
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists and may hold other enrolment tokens; name a new file, or a directory", path)
	} else if err != nil {
		return err
	}
	if err := errors.Join(save(f, "", data), f.Close(), atomicfile.SyncDir(filepath.Dir(path))); err != nil {
		os.Remove(path)
		return err
	}
	return nil
}
