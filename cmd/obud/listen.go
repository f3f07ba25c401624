package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/format/bsm"
	"github.com/v2vauth/obud/internal/text"
	"github.com/v2vauth/obud/wsmp"
)

func listenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "listen",
		Short: "Print the messages that the daemon verifies",
		Long: "Prints each message as it arrives: its time, id, PSID, and its payload as text or else in hexadecimal.\n" +
			"CONTESTED marks one that came among many forgeries. It fails if the daemon stops, unless given --reconnect.",
		Args: cli.Args(0, 0),
	}
	var filter client.Filter
	flags := cmd.Flags()
	psids := flags.StringSlice("psid", nil, "only this `PSID`, "+psidHelp+"; may be repeated")
	flags.BoolVar(&filter.Unverified, "unverified", false, "also unsealed and signed traffic from other systems, marked so")
	flags.BoolVar(&filter.Frames, "frames", false, "include each whole frame, which \"obud report --frame\" takes")
	flags.BoolVar(&filter.Channel, "channel", false, "say when the channel's load changes, even with congestion control off")
	bsms := flags.Bool("bsm", false, "show the core fields of each J2735 BSM and PSM")
	count := flags.Uint("count", 0, "exit after this many messages")
	timeout := flags.Duration("timeout", 0, "exit after this long; it is a failure if --count was not reached")
	reconnect := flags.Bool("reconnect", false, "if the daemon stops, wait for it to come back")
	clusterFlag(cmd, &filter.Cluster, "only the messages of the cluster `NAME`")

	return withDaemon(cmd, func(c call, _ []string) error {
		for _, written := range *psids {
			psid, err := wsmp.ParsePSID(written)
			if err != nil {
				return err
			}
			filter.PSIDs = append(filter.PSIDs, uint32(psid))
		}
		ctx := cmd.Context()
		if *timeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, *timeout)
			defer cancel()
		}
		l := listener{call: c, filter: filter, want: *count, bsms: *bsms}
		err := l.run(ctx, *reconnect)
		switch {
		case err == nil || ctx.Err() == nil:
			return err
		case *count > 0:
			return fmt.Errorf("only %d of %d messages came; `obud status` counts what was dropped, and why", l.got, *count)
		}
		return nil
	})
}

var errDaemonStopped = errors.New("the daemon stopped")

// A listener prints a daemon's events.
type listener struct {
	call
	filter    client.Filter
	got, want uint // messages; want is 0 for no end
	bsms      bool
}

// run returns nil once it has the messages that it wants. A daemon that is not there
// at the start is an error, since the socket's path may be wrong.
func (l *listener) run(ctx context.Context, reconnect bool) error {
	stream, err := l.daemon.Listen(ctx, l.filter)
	for err == nil {
		fmt.Fprintln(l.ErrOrStderr(), "listening")
		if err = l.print(stream); !errors.Is(err, errDaemonStopped) || !reconnect || ctx.Err() != nil {
			break
		}
		fmt.Fprintln(l.ErrOrStderr(), "warning: the daemon stopped; messages are missed until it is back")
		for passing(err) && retry(ctx) {
			stream, err = l.daemon.Listen(ctx, l.filter)
		}
	}
	return err
}

// print closes the stream.
func (l *listener) print(stream *client.Stream) error {
	defer stream.Close()
	for l.got < l.want || l.want == 0 {
		e, err := stream.Next()
		var core *bsm.Core
		if l.bsms {
			core = bsm.Parse(e.Payload)
		}
		switch {
		case err != nil:
			return errDaemonStopped
		case l.asJSON:
			err = cli.PrintJSON(l.OutOrStdout(), eventWithBSM{e, core})
		default:
			err = printEvent(l.OutOrStdout(), l.ErrOrStderr(), e, core)
		}
		if err != nil {
			return err
		}
		if e.Type == client.MessageEvent {
			l.got++
		}
	}
	return nil
}

// eventWithBSM is an event whose JSON has one more field, unless core is nil.
type eventWithBSM struct {
	event client.Event
	core  *bsm.Core
}

func (e eventWithBSM) MarshalJSON() ([]byte, error) {
	event, err := e.event.MarshalJSON()
	if err != nil || e.core == nil {
		return event, err
	}
	core, err := json.Marshal(e.core)
	return fmt.Appendf(event[:len(event)-1], `,"bsm":%s}`, core), err
}

// printEvent puts messages on out, and other events on notes.
func printEvent(out, notes io.Writer, e client.Event, core *bsm.Core) (err error) {
	switch e.Type {
	case client.MessageEvent:
		_, err = fmt.Fprintln(out, describeMessage(e, core))
	case client.PeriodEvent:
		fmt.Fprintln(notes, "a new period: the daemon's keys have changed")
	case client.NextPeriodEvent:
		fmt.Fprintln(notes, "a new period begins at", e.Time.UTC().Format("15:04:05.0"))
	case client.ChannelEvent:
		fmt.Fprintln(notes, "the channel is", describeChannel(*e.Channel))
	case client.ClusterEvent:
		fmt.Fprintln(notes, "cluster", text.Safe(describeMembership(*e.Membership)))
	case client.LostEvent:
		fmt.Fprintf(notes, "lost %d messages by reading too slowly\n", e.Lost)
	}
	return err
}

// describeMessage shows core, if it is not nil, in place of the payload.
func describeMessage(e client.Event, core *bsm.Core) string {
	when := e.Time
	if when.IsZero() {
		when = time.Now()
	}
	line := fmt.Sprintf("%s %-16s psid %v", when.UTC().Format("15:04:05.0"), cmp.Or(e.ID, "-"), wsmp.PSID(e.PSID))
	if e.Verified {
		line += " verified"
	} else {
		line += " UNVERIFIED (" + e.Envelope + ")"
	}
	if e.Contested {
		line += " CONTESTED"
	}
	if e.Cluster != "" {
		line += " cluster " + text.Safe(e.Cluster)
	}
	if e.RSSI != nil {
		line += fmt.Sprintf(" %d dBm", *e.RSSI)
	}
	if e.Frame != nil {
		line += fmt.Sprintf(" frame %x", e.Frame)
	}
	if core != nil {
		return line + ": " + core.String()
	}
	if text.Printable(string(e.Payload)) {
		return line + ": " + string(e.Payload)
	}
	return fmt.Sprintf("%s hex: %x", line, e.Payload)
}
