package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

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

The file needs a column headed "name"; its other columns are ignored.
A FILE of - is standard input.`,
		Example: "  aad vehicle import fleet.csv --output tokens.csv\n  aad vehicle import fleet.csv --column VIN",
		Args:    cli.Args(1, 1),
	}
	column := cmd.Flags().String("column", "name", "`heading` of the column that holds the names")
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
		rows, err := authority.ParseSheet(raw, *column)
		if err == nil {
			err = deliver(cmd, *output, *asJSON, func(to authority.Delivery) error { return s.Import(cmd.Context(), rows, to) })
		}
		if err != nil {
			return fmt.Errorf("nothing imported from %s: %w", name, err)
		}
		return nil
	})
	return cmd
}

func outputFlag(cmd *cobra.Command) *string {
	return cmd.Flags().StringP("output", "o", "", "write the enrolment tokens to this new, private `file` instead")
}

var ticketListing = listing[ticket]{
	columns: []string{"name", "token", "expires"},
	cells:   func(t ticket) []string { return []string{t.Name, t.Token, timeCell(t.Expires)} },
}

// deliver runs a change to many vehicles, whose tokens go to a file or standard output.
func deliver(cmd *cobra.Command, path string, asJSON bool, change func(authority.Delivery) error) error {
	p, saved := newProgress(cmd), 0
	err := change(authority.Delivery{Progress: p.vehicles, Save: func(tickets []authority.Ticket) error {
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
	case err != nil:
		return err
	}
	hint(cmd, "Enrolment tokens issued: %d. Each works once, with `obud enroll -`, and is not shown again.", saved)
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
		return fmt.Errorf("%s exists and may hold other enrolment tokens; name a new file", path)
	} else if err != nil {
		return err
	}
	if err := errors.Join(save(f, "", data), f.Close(), atomicfile.SyncDir(filepath.Dir(path))); err != nil {
		os.Remove(path)
		return err
	}
	return nil
}
