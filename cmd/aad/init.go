package main

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/cli"
	"github.com/v2vauth/obud/pseudonym"
	"github.com/v2vauth/obud/wsmp"
)

// The message whose size on the air init prints.
const samplePSID, samplePayload = 0x20, 200

func initCommand() *cobra.Command {
	setup := authority.Setup{Params: pseudonym.DefaultParams()}
	p := &setup.Params
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Create an authority",
		Long: `Create an authority in a new or empty directory. Nothing is ever overwritten.

The protocol, threshold, profile, times, classes and degrees are fixed for the
authority's life. The addresses can be changed later, in the directory's aad.hcl.`,
		Example: "  aad init\n  aad init --address aa.example.org:7447 --listen :7447 --profile compact",
		Args:    cli.Args(0, 0),
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringSliceVar(&setup.Addresses, "address", nil, "`host:port` at which vehicles reach the authority; repeat for replicas (default: the listening address)")
	flags.StringVar(&setup.Listen, "listen", "", "`host:port` to listen on (default "+authority.DefaultListen+", or loopback on the port of --address)")
	flags.StringVar(&setup.MetricsListen, "metrics-listen", "", "`host:port` for /metrics and /healthz (default: none)")
	database := databaseFlag(cmd)
	protocol := flags.Int("protocol", 2, "`version` of the protocol: 2, or 1 for units whose obud is too old for 2")
	threshold := flags.Int("threshold", pseudonym.DefaultThreshold, "how many opened `units` version 2's tags withstand, from 8 to 32; each adds 4 bytes to a frame")
	profile := flags.String("profile", p.Profile.String(), "basic, bound, guarded or compact")
	flags.DurationVar(&p.Step, "step", p.Step, "how often the fleet's shared secret advances")
	flags.DurationVar(&p.Period, "period", p.Period, "how often every key is replaced")
	flags.DurationVar(&p.Window, "window", p.Window, "how far ahead a vehicle is provisioned")
	flags.DurationVar(&p.Freshness, "freshness", p.Freshness, "how far a frame's time may be from the receiver's")
	flags.IntVar(&p.Classes, "classes", p.Classes, "number of classes, u")
	flags.IntVar(&p.ClassPrimes, "class-primes", p.ClassPrimes, "256-bit primes in each class, b")
	flags.IntVar(&p.DegreeX, "degree-x", p.DegreeX, "degree of G in x")
	flags.IntVar(&p.DegreeY, "degree-y", p.DegreeY, "degree of G in y")
	asJSON := cli.JSONFlag(cmd)
	completeFlag(cmd, "protocol", "1", "2")
	completeFlag(cmd, "profile", "basic", "bound", "guarded", "compact")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if p.Profile, err = pseudonym.ParseProfile(*profile); err != nil {
			return err
		}
		if *p, err = p.WithVersion(*protocol, *threshold); err != nil {
			return err
		}
		if keys, _ := p.TagKeys(); flags.Changed("threshold") && *protocol == 1 {
			return errors.New("protocol version 1 has no threshold; leave out --threshold, or use --protocol 2")
		} else if flags.Changed("threshold") && keys == 0 {
			return fmt.Errorf("the %s profile has no tags, so no threshold protects it; leave out --threshold, or use the guarded or compact profile", p.Profile)
		}
		setup.Database = database()
		if err := authority.Init(cmd.Context(), dir(cmd), setup); err != nil {
			return err
		}
		return withAuthority(func(cmd *cobra.Command, s *authority.Service, _ []string) error {
			return printAuthority(cmd, s, *asJSON)
		})(cmd, args)
	}
	return cmd
}

// databaseFlag also reads the environment, where other users cannot see a password.
func databaseFlag(cmd *cobra.Command) func() string {
	url := cmd.Flags().String("database", "", "`URL` of an empty PostgreSQL database; also set by AAD_DATABASE (default: SQLite in the directory)")
	return func() string { return cmp.Or(*url, os.Getenv("AAD_DATABASE")) }
}

func completeFlag(cmd *cobra.Command, flag string, choices ...string) {
	// This fails only for an unknown flag.
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}

func storeName(c authority.Config) string {
	if c.Database != "" {
		return "PostgreSQL"
	}
	return "SQLite"
}

// A coalition is some opened units, and the share of receivers that one of their forgeries fools.
type coalition struct {
	Units  int     `json:"units"`
	Chance float64 `json:"chance"`
}

// coalitions are those around the threshold; without tags, one unit fools everyone.
func coalitions(p pseudonym.Params) (all []coalition) {
	sizes := []int{1, p.Threshold / 2, p.Threshold, 2 * p.Threshold}
	if keys, _ := p.TagKeys(); keys == 0 {
		sizes = []int{1}
	} else if p.Version() == 1 {
		sizes = []int{1, 2, 4, 8}
	}
	for _, n := range sizes {
		all = append(all, coalition{n, p.ForgeryChanceWith(n)})
	}
	return all
}

func withstands(p pseudonym.Params) string {
	switch keys, _ := p.TagKeys(); {
	case keys == 0:
		return fmt.Sprintf("version %d; this profile has no tags, so it withstands no opened unit", p.Version())
	case p.Version() == 1:
		return "version 1; withstands one opened unit"
	}
	return fmt.Sprintf("version 2, threshold %d; withstands fewer than %[1]d opened units", p.Threshold)
}

// share writes a chance as the words before "receivers": a percentage, or one in a round number.
func share(chance float64) string {
	switch odds := 1 / chance; {
	case odds >= 1e6:
		return fmt.Sprintf("1 in %s million", strconv.FormatFloat(twoDigits(odds/1e6), 'f', -1, 64))
	case odds >= 1e4:
		return fmt.Sprintf("1 in %.0f", twoDigits(odds))
	}
	return fmt.Sprintf("%.3g%% of", 100*chance)
}

func twoDigits(x float64) float64 {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', 2, 64), 64)
	return rounded
}

func printAuthority(cmd *cobra.Command, s *authority.Service, asJSON bool) error {
	p, config := s.Params(), s.Config()
	created := struct {
		Dir        string      `json:"dir"`
		Key        string      `json:"key"`
		Addresses  []string    `json:"addresses"`
		Listen     string      `json:"listen"`
		Store      string      `json:"store"`
		Profile    string      `json:"profile"`
		Overhead   int         `json:"overhead_bytes"`
		Forgery    float64     `json:"forgery_chance"`
		Legendre   float64     `json:"legendre_chance,omitempty"`
		Protocol   int         `json:"protocol"`
		Threshold  int         `json:"threshold,omitempty"`
		Coalitions []coalition `json:"forgery_chances"`
	}{dir(cmd), hex.EncodeToString(s.PublicKey()), config.Addresses, config.Listen, storeName(config), p.Profile.String(), p.Overhead(), p.ForgeryChance(), 0,
		p.Version(), p.Threshold, coalitions(p)}
	if p.Profile != pseudonym.Compact {
		created.Legendre = math.Exp2(-float64(p.ClassPrimes))
	}
	if asJSON {
		return cli.PrintJSON(cmd.OutOrStdout(), created)
	}

	var out strings.Builder
	fmt.Fprintf(&out, "Created an authority in %s (%s).\n", created.Dir, created.Store)
	fmt.Fprintf(&out, "  key         %s\n", created.Key)
	fmt.Fprintf(&out, "  address     %s, listening on %s\n", strings.Join(config.Addresses, ", "), config.Listen)
	fmt.Fprintf(&out, "  protocol    %s\n", withstands(p))
	fmt.Fprintf(&out, "  profile     %s; step %v, period %v, window %v, freshness ±%v\n", p.Profile, p.Step, p.Period, p.Window, p.Freshness)
	fmt.Fprintf(&out, "  frame size  sealing adds %d bytes, so a %d-byte safety message makes a WSM of %d\n",
		created.Overhead, samplePayload, wsmp.UnsecuredSize(samplePSID, samplePayload+created.Overhead))
	fmt.Fprintf(&out, "  forgery     with one opened unit's keys, a forged frame fools %s receivers\n", share(created.Forgery))
	for _, c := range created.Coalitions[1:] {
		fmt.Fprintf(&out, "              with %d units' keys, %s receivers\n", c.Units, share(c.Chance))
	}
	if created.Legendre > 0 {
		fmt.Fprintf(&out, "              (a guessed residue passes another class's Legendre check 1 time in %.0f)\n", 1/created.Legendre)
	}
	if _, err := fmt.Fprint(cmd.OutOrStdout(), out.String()); err != nil {
		return err
	}
	if isLoopback(config.Listen) && slices.ContainsFunc(config.Addresses, func(a string) bool { return !isLoopback(a) }) {
		hint(cmd, "Only this machine can reach %s. Unless a TCP proxy leads there, change listen in the directory's aad.hcl.", config.Listen)
	}
	if p.Version() == 2 {
		hint(cmd, "Every unit needs an obud that knows protocol version 2; an older one says to upgrade.")
	}
	hint(cmd, "Next: `aad run` serves it, `aad vehicle add NAME` gives an enrolment token, and `aad backup FILE` keeps a copy.")
	return nil
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}
