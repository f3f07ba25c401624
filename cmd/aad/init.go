package main

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"math"
	"net"
	"os"
	"slices"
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

The profile, times, classes and degrees are fixed for the authority's life.
The addresses can be changed later, in the directory's aad.hcl.`,
		Example: "  aad init\n  aad init --address aa.example.org:7447 --listen :7447 --profile compact",
		Args:    cli.Args(0, 0),
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringSliceVar(&setup.Addresses, "address", nil, "`host:port` at which vehicles reach the authority; repeat for replicas (default: the listening address)")
	flags.StringVar(&setup.Listen, "listen", "", "`host:port` to listen on (default "+authority.DefaultListen+", or loopback on the port of --address)")
	flags.StringVar(&setup.MetricsListen, "metrics-listen", "", "`host:port` for /metrics and /healthz (default: none)")
	database := databaseFlag(cmd)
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
	completeFlag(cmd, "profile", "basic", "bound", "guarded", "compact")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if p.Profile, err = pseudonym.ParseProfile(*profile); err != nil {
			return err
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

func printAuthority(cmd *cobra.Command, s *authority.Service, asJSON bool) error {
	p, config := s.Params(), s.Config()
	created := struct {
		Dir       string   `json:"dir"`
		Key       string   `json:"key"`
		Addresses []string `json:"addresses"`
		Listen    string   `json:"listen"`
		Store     string   `json:"store"`
		Profile   string   `json:"profile"`
		Overhead  int      `json:"overhead_bytes"`
		Forgery   float64  `json:"forgery_chance"`
		Legendre  float64  `json:"legendre_chance,omitempty"`
	}{dir(cmd), hex.EncodeToString(s.PublicKey()), config.Addresses, config.Listen, storeName(config), p.Profile.String(), p.Overhead(), p.ForgeryChance(), 0}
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
	fmt.Fprintf(&out, "  profile     %s; step %v, period %v, window %v, freshness ±%v\n", p.Profile, p.Step, p.Period, p.Window, p.Freshness)
	fmt.Fprintf(&out, "  frame size  sealing adds %d bytes, so a %d-byte safety message makes a WSM of %d\n",
		created.Overhead, samplePayload, wsmp.UnsecuredSize(samplePSID, samplePayload+created.Overhead))
	fmt.Fprintf(&out, "  forgery     with one opened unit's keys, a forged frame fools %.3g%% of receivers\n", 100*created.Forgery)
	if created.Legendre > 0 {
		fmt.Fprintf(&out, "              (a guessed residue passes another class's Legendre check 1 time in %.0f)\n", 1/created.Legendre)
	}
	if _, err := fmt.Fprint(cmd.OutOrStdout(), out.String()); err != nil {
		return err
	}
	if isLoopback(config.Listen) && slices.ContainsFunc(config.Addresses, func(a string) bool { return !isLoopback(a) }) {
		hint(cmd, "Only this machine can reach %s. Unless a TCP proxy leads there, change listen in the directory's aad.hcl.", config.Listen)
	}
	hint(cmd, "Next: `aad run` serves it, `aad vehicle add NAME` gives an enrolment token, and `aad backup FILE` keeps a copy.")
	return nil
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}
