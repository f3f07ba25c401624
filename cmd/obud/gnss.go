package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/daemon/timesource"
	"github.com/v2vauth/obud/internal/format/nmea"
	"github.com/v2vauth/obud/internal/text"
)

func gnssCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "gnss DEVICE-OR-FILE",
		Short: "Show which times a GNSS receiver or an NMEA log gives, and which are trusted",
		Long: "Prints a line for each time in the RMC and ZDA sentences of a serial port or a log, and says why a time\n" +
			"is not trusted. A log is judged on its own contents, not by today's date. A port is read until you\n" +
			"interrupt; stop the daemon first if it uses the same port.",
		Example: "  obud gnss /dev/ttyACM0\n  obud gnss drive.nmea --json",
		Args:    cli.Args(1, 1),
	}
	asJSON := cli.JSONFlag(cmd)
	baud := cmd.Flags().Int("baud", 0, "speed of the serial port (default: find it)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		out, notes := cmd.OutOrStdout(), cmd.ErrOrStderr()
		var times, trusted int
		counts, err := timesource.Inspect(cmd.Context(), args[0], *baud, func(r nmea.Reading) error {
			verdict := "not trusted: " + r.Reason
			times++
			if r.Trusted {
				verdict = "trusted"
				trusted++
			}
			return cli.Print(out, *asJSON, r, "%s  %s  %s", r.Time.Format("2006-01-02T15:04:05.000Z07:00"), r.Sentence, verdict)
		}, func(trouble error) { fmt.Fprintln(notes, trouble) })
		switch name := text.Safe(args[0]); {
		case err != nil:
			return err
		case counts.Sentences == 0:
			return fmt.Errorf("%s gave no NMEA sentence with a good checksum; it should hold the receiver's raw output, with lines such as $GNRMC,...*7A", name)
		case times == 0:
			fmt.Fprintf(notes, "%s gave no date and time; give the antenna a view of the sky, and enable RMC or ZDA\n", name)
		}
		if !*asJSON {
			fmt.Fprintf(notes, "%d of %d times trusted; sentences skipped: %d with a wrong checksum, %d with no possible date\n",
				trusted, times, counts.Damaged, counts.Undated)
		}
		return nil
	}
	return cmd
}
