package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/daemon/config"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/internal/tool/inspect"
)

func inspectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "inspect FILE",
		Short: "Decode the WSMs in a packet capture, and verify the sealed ones",
		Long: "Prints a line for each WSM in a pcap or pcapng file, gzipped or not; - is standard input.\n" +
			"With --config it also verifies each with that unit's keys, as at the time of capture, and names\n" +
			"each failure. The daemon may keep running.",
		Example: "  obud inspect air.pcap\n  obud inspect air.pcap --summary\n  tcpdump -i wave0 -U -w - | obud inspect - --json --config /etc/obud/obud.hcl",
		Args:    cli.Args(1, 1),
	}
	asJSON := cli.JSONFlag(cmd)
	named := cmd.Flags().StringP("config", "c", "", "verify with the keys of the unit that this configuration `FILE` describes")
	_ = cmd.MarkFlagFilename("config", "hcl") // the flag exists
	bsms := cmd.Flags().Bool("bsm", false, "show the core fields of each J2735 BSM and PSM")
	newMeter := summaryFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		meter, err := newMeter()
		if err != nil {
			return err
		}
		out, notes := bufio.NewWriter(cmd.OutOrStdout()), cmd.ErrOrStderr()
		in := inspect.Inspector{
			BSMs: *bsms,
			Show: func(line inspect.Line) error { return cli.PrintJSON(out, line) },
			Warn: func(warning string) {
				out.Flush()
				fmt.Fprintln(notes, "warning:", warning)
			},
		}
		if meter != nil {
			in.Show = meter.Add
		} else if !*asJSON {
			in.Show = inspectTable(out)
		}
		if *named != "" {
			cfg, err := config.Load(*named)
			if err == nil {
				in.Unit, err = inspect.OpenUnit(cmd.Context(), cfg.Keystore, cfg.Sealers())
			}
			if err != nil {
				return err
			}
		}
		name, file := "standard input", cmd.InOrStdin()
		if args[0] != "-" {
			opened, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer opened.Close()
			name, file = text.Safe(args[0]), opened
		}
		sum, err := in.Run(liveInput{cli.Interruptible(cmd.Context(), file), out})
		if meter != nil && (err == nil || sum.WSMs > 0) {
			err = cmp.Or(printSummary(out, meter.Report(), sum, *asJSON, in.Unit != nil), err)
		}
		if err = cmp.Or(err, out.Flush()); err != nil && cmd.Context().Err() == nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if !*asJSON {
			fmt.Fprintln(notes, inspectSummary(sum, in.Unit != nil))
		}
		return nil
	}
	return cmd
}

// liveInput shows what is ready before it waits for more, as a pipe needs.
type liveInput struct {
	in  io.Reader
	out *bufio.Writer
}

func (l liveInput) Read(p []byte) (int, error) {
	if err := l.out.Flush(); err != nil {
		return 0, err
	}
	return l.in.Read(p)
}

func inspectTable(out io.Writer) func(inspect.Line) error {
	const row = "%7v  %-23s  %-17s  %4v  %-10v  %6v  %-9s  %s"
	header := fmt.Sprintf(row+"\n", "FRAME", "TIME (UTC)", "SOURCE", "DBM", "PSID", "LENGTH", "ENVELOPE", "NOTE")
	return func(l inspect.Line) error {
		when, rssi := "-", "-"
		if !l.Time.IsZero() {
			when = l.Time.Format("2006-01-02 15:04:05.000")
		}
		if l.RSSI != nil {
			rssi = fmt.Sprint(*l.RSSI)
		}
		note := inspect.Verdict(l)
		if l.BSM != nil {
			note = strings.TrimPrefix(note+"; "+l.BSM.String(), "; ")
		}
		line := fmt.Sprintf(row, l.Frame, when, cmp.Or(l.Source, "-"), rssi, l.PSID, l.Length, l.Envelope, note)
		_, err := fmt.Fprintln(out, header+strings.TrimRight(line, " "))
		header = ""
		return err
	}
}

func inspectSummary(sum inspect.Summary, verifying bool) string {
	s := fmt.Sprintf("packets: %d, WSMs: %d", sum.Packets, sum.WSMs)
	if sum.Undecodable > 0 {
		s += fmt.Sprintf(", undecodable: %d", sum.Undecodable)
	}
	if verifying {
		s += fmt.Sprintf(", verified: %d", sum.Verified)
	}
	for _, reason := range frame.Reasons {
		if n := sum.Failed[reason]; n > 0 {
			s += fmt.Sprintf(", %s: %d", reason, n)
		}
	}
	return s
}
