package main

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/internal/text"
)

// The columns that scripts know come first, in their old places.
var vehicleListing = listing[authority.Vehicle]{
	columns: []string{"name", "status", "generation", "class", "enrolled", "provisioned_until", "revoked", "attention", "online", "last_seen", "version", "state", "labels"},
	cells: func(v authority.Vehicle) []string {
		return []string{v.Name, string(v.Status), fmt.Sprint(v.Generation), fmt.Sprint(v.Class), timeCell(v.Enrolled), timeCell(v.ProvisionedUntil), timeCell(v.Revoked),
			attentionCell(v), yesNo(v.Online), timeCell(v.LastSeen), v.Version, v.State, v.Labels.String()}
	},
	none: "No vehicles. `aad vehicle add NAME` adds one.",
}

func attentionCell(v authority.Vehicle) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(v.Attention), "[]"), " ", ",")
}

func listCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list [FILTER...]",
		Short: "List the fleet, and how each vehicle is doing",
		Long: `List the fleet, and how each vehicle is doing. A vehicle is listed if every flag and
filter holds. A filter is FIELD:VALUE or FIELD:VALUE,VALUE, or a word to look for in names and
labels. A "-" before it negates it, and needs "--" earlier on the line.

  is:online|offline          status:` + strings.Join(store.Statuses, "|") + `
  attention:any|` + strings.Join(store.Concerns, "|") + `
  version:1.2.0|unknown      state:ready|unknown|...      warning:KIND
  label:NAME[=VALUE]         name:NAME      unseen:24h    addresses:current|old`,
		Example: `  aad vehicle list --attention
  aad vehicle list --offline --sort last_seen
  aad vehicle list -- label:depot=north -version:1.2.0`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	f, flags := formatFlags(cmd), cmd.Flags()
	switches := map[string]*bool{
		"online":  flags.Bool("online", false, "only those that are online"),
		"offline": flags.Bool("offline", false, "only those that are enrolled and not online"),
	}
	cmd.MarkFlagsMutuallyExclusive("online", "offline")
	lists := map[string]*[]string{"attention": flags.StringSlice("attention", nil, "only those that need attention, for any `reason` or for the one given")}
	flags.Lookup("attention").NoOptDefVal = "any"
	for _, field := range []string{"status", "version", "state"} {
		lists[field] = flags.StringSlice(field, nil, "only those with this `"+field+"`, or any of several")
	}
	labels := flags.StringArray("label", nil, "only those with this label, as `NAME[=VALUE]`")
	order := flags.String("sort", "number", "the `order`, with - before it to descend: "+strings.Join(authority.SortKeys, ", "))
	for flag, words := range map[string][]string{"status": store.Statuses, "sort": authority.SortKeys} {
		_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)) // fails only for an unknown flag
	}
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		if flags.Changed("attention") && len(args) > 0 && slices.Contains(store.Concerns, strings.Split(args[0], ",")[0]) {
			args[0] = "attention:" + args[0] // --attention silent, which the flag's parser takes for two things
		}
		filter, err := authority.ParseFilter(strings.Join(args, " "))
		if err != nil {
			return err
		}
		for value, set := range switches {
			if *set {
				filter = append(filter, authority.Term{Field: "is", Values: []string{value}})
			}
		}
		for field, values := range lists {
			if flags.Changed(field) {
				filter = append(filter, authority.Term{Field: field, Values: *values})
			}
		}
		for _, label := range *labels {
			filter = append(filter, authority.Term{Field: "label", Values: []string{label}})
		}
		l := vehicleListing
		if len(filter) > 0 {
			l.none = "No vehicle matches."
		}
		return l.print(cmd, f, s.Fleet().All(cmd.Context(), authority.VehicleQuery{Filter: filter, Sort: *order}))
	})
	return cmd
}

// A factSheet is lines of a name and a value, aligned.
type factSheet struct {
	*tabwriter.Writer
	out *bufio.Writer // keeps the first error
	now time.Time
}

func newFactSheet(w io.Writer, now time.Time) factSheet {
	out := bufio.NewWriter(w)
	return factSheet{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0), out, now}
}

// add leaves out a line with no value.
func (s factSheet) add(name, value string) {
	if value != "" {
		fmt.Fprintf(s, "%s\t%s\n", name, text.Safe(value))
	}
}

// when returns a time with its distance from now.
func (s factSheet) when(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	d := s.now.Sub(t)
	var span string
	switch size := d.Abs(); {
	case size < 2*time.Minute:
		span = fmt.Sprintf("%.0f s", size.Seconds())
	case size < 2*time.Hour:
		span = fmt.Sprintf("%.0f min", size.Minutes())
	case size < 48*time.Hour:
		span = fmt.Sprintf("%.0f h", size.Hours())
	default:
		span = fmt.Sprintf("%.0f days", size.Hours()/24)
	}
	if d < 0 {
		return fmt.Sprintf("%s (in %s)", timeCell(t), span)
	}
	return fmt.Sprintf("%s (%s ago)", timeCell(t), span)
}

func (s factSheet) close() error {
	s.Flush()
	return s.out.Flush()
}

// tallies returns text such as "3 ready, 1 radio_down", leaving out what is zero.
func tallies[K ~string, N int | uint64](names []K, counts map[K]N) string {
	var parts []string
	for _, name := range names {
		if counts[name] > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", counts[name], name))
		}
	}
	return strings.Join(parts, ", ")
}

func vehicleShowCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "show NAME", Short: "Show how one vehicle is doing, and its history", Args: cli.Args(1, 1), ValidArgsFunction: completeVehicles()}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, args []string) error {
		v, err := s.Fleet().Vehicle(cmd.Context(), args[0])
		switch {
		case err != nil:
			return err
		case *asJSON:
			return cli.PrintJSON(cmd.OutOrStdout(), v)
		}
		return printVehicle(cmd.OutOrStdout(), v)
	})
	return cmd
}

func printVehicle(w io.Writer, v authority.VehicleDetail) error {
	s := newFactSheet(w, v.AsOf)
	s.add("Vehicle", v.Name)
	s.add("Status", fmt.Sprintf("%s (generation %d, class %d)", v.Status, v.Generation, v.Class))
	for _, a := range v.Attention {
		s.add("Attention", fmt.Sprintf("%s: %s", a, a.Explain()))
	}
	s.add("Labels", v.Labels.String())
	s.add("Key", v.Key)
	s.add("Enrolment token expires", s.when(v.TokenExpires))
	s.add("Online", yesNo(v.Online))
	s.add("Last seen", s.when(v.LastSeen))
	s.add("Provisioned until", s.when(v.ProvisionedUntil))
	if u := v.Unit; u != nil {
		s.add("Unit last told", s.when(v.Told))
		s.add("  State", u.State)
		s.add("  Warnings", strings.Join(u.Warnings, ", "))
		s.add("  Version", u.Version)
		s.add("  Radio", u.Radio)
		s.add("  Clock", u.Clock)
		s.add("  Credentials until", s.when(u.CredentialsUntil))
		s.add("  Dropped frames", tallies(slices.Sorted(maps.Keys(u.Drops)), u.Drops))
		s.add("  Has our addresses", yesNo(u.KnowsAddresses))
	} else if v.Status == authority.Enrolled {
		s.add("Unit last told", "nothing: it has not been online, is too old to tell, or has tell_health = false")
	}
	fmt.Fprintln(s, "\nHistory, newest first")
	for _, m := range v.History {
		fmt.Fprintf(s, "%s\t%s\t%s\t%s\n", timeCell(m.Time), tableCell(m.What), tableCell(m.Actor), tableCell(m.Detail))
	}
	return s.close()
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Count the fleet, and what in it needs attention", Args: cli.Args(0, 0)}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = withAuthority(func(cmd *cobra.Command, s *authority.Service, _ []string) error {
		summary, err := s.Fleet().Summary(cmd.Context())
		switch {
		case err != nil:
			return err
		case *asJSON:
			return cli.PrintJSON(cmd.OutOrStdout(), summary)
		}
		return printSummary(cmd.OutOrStdout(), summary, s.Config().Addresses)
	})
	return cmd
}

func printSummary(w io.Writer, f authority.Summary, addresses []string) error {
	s := newFactSheet(w, f.AsOf)
	s.add("As of", timeCell(f.AsOf))
	if len(f.Replicas) == 0 {
		s.add("Serving", "no `aad run` is serving, so every vehicle is offline")
	}
	for _, r := range f.Replicas {
		s.add("Serving", fmt.Sprintf("aad %s on %s, since %s, with %d online", r.Version, r.Name, s.when(r.Started), r.Online))
	}
	enrolled := f.Status[authority.Enrolled]
	s.add("Addresses", fmt.Sprintf("%s (%d of %d enrolled vehicles have confirmed them)", strings.Join(addresses, " "), enrolled-f.OldAddresses, enrolled))
	statuses := tallies([]authority.Status{authority.Enrolled, authority.Waiting, authority.Expired, authority.Revoked, authority.Retired}, f.Status)
	s.add("Vehicles", strings.TrimSuffix(fmt.Sprintf("%d: %s", f.Vehicles, statuses), ": "))
	s.add("Online", fmt.Sprintf("%d of %d enrolled", f.Online, enrolled))
	s.add("Versions", countsCell(f.Versions))
	s.add("States, as last told", countsCell(f.States))
	if f.NeedAttention == 0 {
		s.add("Need attention", "none")
	} else {
		s.add("Need attention", fmt.Sprintf("%d; `aad vehicle list --attention` names them", f.NeedAttention))
	}
	for _, a := range authority.Attentions {
		if n := f.Attention[a]; n > 0 {
			s.add(fmt.Sprintf("  %d %s", n, a), a.Explain())
		}
	}
	return s.close()
}

func countsCell(counts []authority.Count) string {
	var parts []string
	for _, c := range counts {
		if c.Name == "" {
			c.Name = "unknown"
		}
		parts = append(parts, fmt.Sprintf("%s (%d)", c.Name, c.Vehicles))
	}
	return strings.Join(parts, ", ")
}
