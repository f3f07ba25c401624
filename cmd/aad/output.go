package main

import (
	"bufio"
	"encoding/csv"
	"fmt"
	"io"
	"iter"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/text"
)

// tablePage is how many rows of a table are held in memory, to align them.
const tablePage = 10_000

// format is how a command prints rows; by default, as a table.
type format struct{ json, csv bool }

func formatFlags(cmd *cobra.Command) *format {
	f := new(format)
	cmd.Flags().BoolVar(&f.json, "json", false, "print JSON, one object per line")
	cmd.Flags().BoolVar(&f.csv, "csv", false, "print CSV that is safe to open in a spreadsheet")
	cmd.MarkFlagsMutuallyExclusive("json", "csv")
	return f
}

// listing describes rows of one type. As JSON, they are printed as they are.
type listing[T any] struct {
	columns []string
	cells   func(T) []string
	none    string // the hint for an empty table
}

func (l listing[T]) print(cmd *cobra.Command, f *format, rows iter.Seq2[T, error]) error {
	n, err := l.write(cmd.OutOrStdout(), *f, rows)
	if n == 0 && err == nil && *f == (format{}) {
		hint(cmd, "%s", l.none)
	}
	return err
}

// write returns the number of rows. It leaves write errors to the buffer, which
// keeps the first.
func (l listing[T]) write(w io.Writer, f format, rows iter.Seq2[T, error]) (n int, err error) {
	out := bufio.NewWriter(w)
	sheet, table := csv.NewWriter(out), tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for row, err := range rows {
		switch {
		case err != nil:
			return n, err
		case f.json:
			if err := cli.PrintJSON(out, row); err != nil {
				return n, err
			}
		case f.csv:
			if n == 0 {
				_ = sheet.Write(l.columns)
			}
			_ = sheet.Write(mapped(l.cells(row), text.SheetCell))
		default:
			if n%tablePage == 0 {
				table.Flush()
				fmt.Fprintln(table, strings.ToUpper(strings.Join(l.columns, "\t")))
			}
			fmt.Fprintln(table, strings.Join(mapped(l.cells(row), tableCell), "\t"))
		}
		n++
	}
	if f.csv && n == 0 {
		_ = sheet.Write(l.columns)
	}
	sheet.Flush()
	table.Flush()
	return n, out.Flush()
}

func mapped(cells []string, f func(string) string) []string {
	for i, cell := range cells {
		cells[i] = f(cell)
	}
	return cells
}

func tableCell(cell string) string {
	if cell == "" {
		return "-"
	}
	return text.Safe(cell)
}

func timeCell(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

// hint prints for a person, leaving standard output to the data.
func hint(cmd *cobra.Command, format string, args ...any) {
	fmt.Fprintf(cmd.ErrOrStderr(), format+"\n", args...)
}

type progress struct{ *cli.Progress }

func newProgress(cmd *cobra.Command) progress { return progress{cli.NewProgress(cmd.ErrOrStderr())} }

func (p progress) vehicles(done, total int) { p.Show("%d of %d vehicles", done, total) }
func (p progress) rows(done int)            { p.Show("%d rows copied", done) }
