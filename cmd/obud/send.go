package main

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/wsmp"
)

const psidHelp = "as a value (32, 0x20) or p-encoded (0p8002)"

func sendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "send [MESSAGE]",
		Short: "Seal and broadcast a message",
		Long:  "Sends MESSAGE, or else the bytes of --file or of standard input, through the running daemon.",
		Example: "  obud send 'hard braking'\n  obud send --psid 0x20 --file bsm.uper\n" +
			"  obud send --hex --lines --interval 100ms --file bsms.hex",
		Args: cli.Args(0, 1),
	}
	var m client.Outgoing
	flags := cmd.Flags()
	psid := flags.String("psid", "0x20", "the application's `PSID`, "+psidHelp)
	flags.Uint8Var(&m.Priority, "priority", 0, "802.11 user priority, 0 to 7")
	file := flags.StringP("file", "f", "", "read the message from `FILE`")
	isHex := flags.Bool("hex", false, "the message is written in hexadecimal")
	byLine := flags.Bool("lines", false, "each line of the input is a message; blank lines are skipped")
	count := flags.Uint("count", 1, "send each message this many times; 0 means until interrupted, even through outages")
	keepGoing := flags.Bool("keep-going", false, "skip the messages that cannot be sent during an outage, and fail only at the end")
	interval := flags.Duration("interval", 0, "time between messages (default 100ms with --count, and otherwise none)")
	clusterFlag(cmd, &m.Cluster, "encrypt the message for the members of the cluster `NAME`")

	return withDaemon(cmd, func(c call, args []string) error {
		value, err := wsmp.ParsePSID(*psid)
		if err != nil {
			return err
		}
		m.PSID = uint32(value)
		if *count != 1 && !flags.Changed("interval") {
			*interval = 100 * time.Millisecond
		}
		in, err := messageInput(cmd, args, *file)
		if err != nil {
			return err
		}
		defer in.Close()

		out := sender{call: c, interval: *interval, keepGoing: *keepGoing || *count == 0}
		send := func(written []byte) (err error) {
			m.Payload = written
			if *isHex {
				m.Payload, err = parseHex(written)
			}
			for n := uint(0); err == nil && (n < *count || *count == 0); n++ {
				err = out.send(m)
			}
			return err
		}
		if *byLine {
			err = text.EachLine(cli.Interruptible(cmd.Context(), in), maxInput, send)
		} else if whole, readErr := readInput(cmd, in); readErr != nil {
			err = readErr
		} else {
			err = send(whole)
		}
		if *count == 0 && cmd.Context().Err() != nil {
			return nil
		}
		if err == nil && out.skipped > 0 {
			err = fmt.Errorf("messages not sent: %d", out.skipped)
		}
		return err
	})
}

// A sender paces messages and prints what became of them.
type sender struct {
	call
	interval  time.Duration
	keepGoing bool
	due       time.Time
	reached   bool // the daemon has answered before
	skipped   int
	outage    int // how many of those since the last that was sent
}

func (s *sender) send(m client.Outgoing) error {
	ctx := s.Context()
	s.due = waitUntil(ctx, s.due).Add(s.interval)
	sent, err := s.daemon.Send(ctx, m)
	// A starting daemon's socket is private for a moment. Otherwise waiting gives nobody permission.
	denied := errors.Is(err, fs.ErrPermission) && !s.reached
	switch {
	case err != nil && ctx.Err() != nil:
		return ctx.Err()
	case s.keepGoing && passing(err) && !denied:
		if s.outage == 0 {
			fmt.Fprintln(s.ErrOrStderr(), "warning: not sending for now:", err)
		}
		s.skipped++
		s.outage++
		if s.interval == 0 {
			time.Sleep(time.Millisecond) // or --count 0 would spin
		}
		return nil
	case err != nil:
		return err
	case s.outage > 0:
		fmt.Fprintf(s.ErrOrStderr(), "sending again; messages skipped: %d\n", s.outage)
	}
	s.reached, s.outage = true, 0
	return cli.Print(s.OutOrStdout(), s.asJSON, sent, "sent %s: %d bytes in a frame of %d", sent.ID, len(m.Payload), sent.FrameBytes)
}

func messageInput(cmd *cobra.Command, args []string, file string) (io.ReadCloser, error) {
	switch {
	case len(args) > 0 && file != "":
		return nil, errors.New("give either MESSAGE or --file, not both")
	case len(args) > 0 && args[0] != "-":
		return io.NopCloser(strings.NewReader(args[0])), nil
	case file != "" && file != "-":
		return os.Open(file)
	case len(args) == 0 && file == "" && cli.IsTerminal(cmd.InOrStdin()):
		return nil, errors.New("there is no message; give MESSAGE or --file, or - to type one")
	}
	return io.NopCloser(cmd.InOrStdin()), nil
}

// parseHex allows the spaces, colons and 0x that other tools print.
func parseHex(written []byte) ([]byte, error) {
	written, err := text.Decode(written)
	var digits strings.Builder
	for word := range strings.FieldsSeq(strings.NewReplacer(":", " ", ",", " ").Replace(strings.ToLower(string(written)))) {
		word = strings.TrimPrefix(word, "0x")
		if len(word)%2 == 1 {
			err = hex.ErrLength
		}
		digits.WriteString(word)
	}
	b, hexErr := hex.DecodeString(digits.String())
	if cmp.Or(err, hexErr) != nil {
		return nil, errors.New("this is not hexadecimal; write pairs of digits, as in 00140a or 00 14 0a")
	}
	return b, nil
}
