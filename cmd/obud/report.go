package main

import (
	"encoding/base64"
	"errors"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
)

func reportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "report [ID | LINE] --reason TEXT",
		Short: "Report a received message to the authority",
		Long: "Reports a message by the ID or the whole LINE that `obud listen` showed. The daemon remembers only the last 2 MB\n" +
			"of frames, which is a few seconds on a busy channel. A line from `obud listen --frames` holds the frame itself,\n" +
			"and so works at any later time, as does --frame.\n" +
			"The report waits on disk until the authority is in reach. A reporter never learns the verdict.",
		Example: "  obud report 5f0c9a41d27be803 --reason 'reports a car that is not there'\n" +
			"  obud listen --frames >heard.txt\n" +
			"  obud report \"$(grep -m1 'ice on the bridge' heard.txt)\" --reason 'the road is dry'",
		Args: cli.Args(0, 1),
	}
	var report client.Report
	cmd.Flags().StringVar(&report.Reason, "reason", "", "what is wrong with the message, for the operator")
	frame := cmd.Flags().String("frame", "", "the whole frame, in hexadecimal or base64, in place of an ID")
	return withDaemon(cmd, func(c call, args []string) (err error) {
		if report.Reason == "" {
			return errors.New("say what is wrong with the message, with --reason TEXT")
		}
		if len(args) > 0 {
			if report.ID, *frame, err = cutLine(args[0], *frame); err != nil {
				return err
			}
		}
		if report.Frame, err = parseHex([]byte(*frame)); err != nil {
			if report.Frame, err = base64.StdEncoding.DecodeString(*frame); err != nil {
				return errors.New("--frame is neither hexadecimal nor base64; copy it from `obud listen --frames`")
			}
		}
		if err := c.daemon.Report(c.Context(), report); err != nil {
			return err
		}
		return cli.Print(c.OutOrStdout(), c.asJSON, map[string]bool{"queued": true},
			"The report is stored, and goes to the authority as soon as that is in reach.")
	})
}

// listenLine matches what describeMessage puts before the payload, which is a stranger's text.
var listenLine = regexp.MustCompile(`^[0-9:.]+ ([0-9a-f]{16}) psid \S+ verified[^:]*?(?: frame ([0-9a-f]+))?(?: hex)?:`)

// cutLine returns the frame in a line from `obud listen`, or else its id. Other text is taken for an id.
func cutLine(line, frameFlag string) (id, frame string, _ error) {
	line = strings.TrimSpace(line)
	switch m := listenLine.FindStringSubmatch(line); {
	case m == nil:
		return line, frameFlag, nil
	case strings.Contains(line, "\n"):
		return "", "", errors.New("this is several lines from `obud listen`; report one message at a time")
	case m[2] == "" || frameFlag != "":
		return m[1], frameFlag, nil
	default:
		return "", m[2], nil
	}
}
