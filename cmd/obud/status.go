package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/frame"
	"github.com/v2vauth/obud/internal/text"
)

// statusTimeout is how long a daemon may take to say how it is.
const statusTimeout = 10 * time.Second

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show how the daemon is, and what to do if it cannot send", Args: cli.Args(0, 0)}
	wait := cmd.Flags().Duration("wait", 0, "wait this long for the daemon to be ready, and fail if it is not")
	watch := cmd.Flags().BoolP("watch", "w", false, "refresh every second, with rates, until interrupted")
	cmd.MarkFlagsMutuallyExclusive("wait", "watch")
	return withDaemon(cmd, func(c call, _ []string) error {
		if *watch {
			return watchStatus(c)
		}
		status, err := askStatus(c.Context(), c.daemon)
		for end := time.Now().Add(*wait); status.State != client.Ready && time.Now().Before(end) && retry(c.Context()); {
			status, err = askStatus(c.Context(), c.daemon)
		}
		if err == nil {
			err = cli.Print(c.OutOrStdout(), c.asJSON, status, "%s", strings.TrimSuffix(describeStatus(status), "\n"))
		}
		if err == nil && *wait > 0 && status.State != client.Ready {
			err = fmt.Errorf("not ready after %v: %s", *wait, text.Safe(status.Problem))
		}
		return err
	})
}

func askStatus(ctx context.Context, daemon *client.Client) (client.Status, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, statusTimeout, fmt.Errorf("the daemon gave no answer in %v; restart it", statusTimeout))
	defer cancel()
	return daemon.Status(ctx)
}

// watchStatus carries on through a restart of the daemon.
func watchStatus(c call) error {
	const home = "\x1b[H\x1b[2J"
	out, live := c.OutOrStdout(), cli.IsTerminal(c.OutOrStdout())
	var last client.Status
	var lastAt time.Time
	for now := time.Now(); c.Context().Err() == nil; now = waitUntil(c.Context(), now.Add(time.Second)) {
		status, err := askStatus(c.Context(), c.daemon)
		view := describeStatus(status)
		if err != nil {
			view = err.Error() + "\n"
		} else if last.State != "" && status.Received >= last.Received && status.Sent >= last.Sent {
			rate := func(from, to uint64) float64 { return float64(to-min(from, to)) / now.Sub(lastAt).Seconds() }
			view += fmt.Sprintf("%-12s %.0f sent, %.0f received, %.0f delivered\n", "Per second",
				rate(last.Sent, status.Sent), rate(last.Received, status.Received), rate(last.Delivered, status.Delivered))
		}
		last, lastAt = status, now
		switch {
		case c.Context().Err() != nil:
			return nil
		case c.asJSON && err != nil:
			_, err = io.WriteString(c.ErrOrStderr(), view)
		case c.asJSON:
			err = cli.PrintJSON(out, status)
		case live:
			_, err = io.WriteString(out, home+view)
		default:
			_, err = io.WriteString(out, view+"\n")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func describeStatus(s client.Status) string {
	var b strings.Builder
	row := func(name, format string, args ...any) {
		fmt.Fprintf(&b, "%-12s %s\n", name, text.Safe(fmt.Sprintf(format, args...)))
	}
	row("State", "%s", strings.ReplaceAll(string(s.State), "_", " "))
	if s.Problem != "" {
		row("Problem", "%s", s.Problem)
	}
	for _, warning := range s.Warnings {
		if warning != s.Problem {
			row("Warning", "%s", warning)
		}
	}
	row("Keystore", "%s", describeKeystore(s.Keystore))
	if s.State != client.NotEnrolled && s.State != client.KeystoreLocked {
		row("Vehicle", "%s, generation %d, protocol %d, %s profile, payloads up to %d bytes", s.Vehicle, s.Generation, max(s.Protocol, 1), s.Profile, s.MaxPayload)
		if a := s.Authority; a.Connected {
			row("Authority", "connected, at %s", a.Address)
		} else {
			row("Authority", "not connected: %s", cmp.Or(a.Error, "trying "+a.Address))
		}
		row("Credentials", "%s", describeCredentials(s.Credentials))
		row("Blacklist", "%d entries; over the air %d relayed, %d learned, %d rejected", s.Blacklist.Entries, s.Blacklist.Relayed, s.Blacklist.Learned, s.Blacklist.Rejected)
		row("Reports", "%d waiting, %d sent, %d dropped", s.Reports.Queued, s.Reports.Sent, s.Reports.Dropped)
	}
	for _, m := range s.Clusters {
		row("Cluster", "%s", describeMembership(m))
	}

	if c := s.Clock; c.Time.IsZero() {
		row("Clock", "%s", c.State)
	} else {
		row("Clock", "%s by %s: %s ±%v", c.State, c.Source, c.Time.UTC().Format(time.RFC3339), c.Bound.Round(100*time.Microsecond))
	}
	for _, source := range s.Clock.Sources {
		if why := cmp.Or(source.Fault, source.Refusal); why != "" {
			row("", "%s: %s", source.Name, why)
		}
	}
	for _, disagreement := range s.Clock.Disagreements {
		row("", "%s", disagreement)
	}

	switch r := s.Radio; {
	case !r.Up:
		row("Radio", "%s, down: %s", r.Kind, r.Problem)
	case r.Confirms:
		row("Radio", "%s, up; %d frames confirmed on the air, %d failed", r.Kind, r.Confirmed, r.Failed)
	default:
		row("Radio", "%s, up; it does not confirm what reaches the air", r.Kind)
	}
	for _, warning := range s.Radio.Warnings {
		row("", "%s", warning)
	}
	row("Channel", "%s", describeChannel(s.Channel))
	row("Sent", "%d messages, %d control frames, %d refused by the radio", s.Sent, s.ControlSent, s.SendErrors)
	row("Received", "%d frames: %d delivered, %d control; %d more overran the radio's queue", s.Received, s.Delivered, s.Control, s.Radio.Overruns)
	var drops []string
	for _, reason := range frame.Reasons {
		if n := s.Dropped[string(reason)]; n > 0 {
			drops = append(drops, fmt.Sprintf("%s %d", reason, n))
		}
	}
	row("Dropped", "%s", cmp.Or(strings.Join(drops, ", "), "none"))
	row("Listeners", "%d; slow ones lost %d messages", s.Listeners, s.Lost)
	if f := s.ImmediateForward; f != nil {
		row("Datagrams", "%d sent, %d refused, %d malformed, %d forbidden, %d overran the queue; %d delivered, %d undelivered",
			f.Sent, f.Refused, f.Malformed, f.Forbidden, f.Overruns, f.Delivered, f.Undelivered)
		if f.UnverifiedDelivered+f.UnverifiedUndelivered > 0 {
			row("Unverified", "%d of other systems' messages delivered, %d undelivered", f.UnverifiedDelivered, f.UnverifiedUndelivered)
		}
	}
	if s.LogLost > 0 {
		row("Log", "%d lines lost", s.LogLost)
	}
	return b.String()
}

func describeCredentials(c client.CredentialsStatus) string {
	held := fmt.Sprintf("%d periods, until %s", c.Periods, c.Until.Format(time.RFC3339))
	if c.Until.IsZero() {
		held = fmt.Sprintf("none for now, and %d periods in all", c.Periods)
	}
	if c.Downloading {
		held += fmt.Sprintf("; downloading, %d%% of %d", min(100*c.Periods/max(c.Wanted, 1), 99), c.Wanted)
	}
	return held
}

func describeChannel(c client.ChannelStatus) string {
	line := fmt.Sprintf("%.0f%% busy", 100*c.Load)
	if !c.Measured {
		line = "at least " + line + ", by the frames heard"
	}
	if c.Neighbours != nil {
		line += fmt.Sprintf("; %d of the fleet in range", *c.Neighbours)
	}
	if !c.Controlled {
		return line + "; congestion control is off"
	}
	return line + fmt.Sprintf("; one message every %v, and %d refused", c.Interval, c.Refused)
}
