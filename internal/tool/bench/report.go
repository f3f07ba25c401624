package bench

import (
	"fmt"
	"io"
	"text/tabwriter"
)

// A Target is a ratio that obud is meant to reach, and what a run gave.
type Target struct {
	Name       string
	Got, Limit float64
	AtMost     bool // otherwise Limit is the least that will do
}

// Met reports whether the run reached the target.
func (t Target) Met() bool {
	if t.AtMost {
		return t.Got <= t.Limit
	}
	return t.Got >= t.Limit
}

func ratio(a, b int64) float64 { return float64(a) / float64(b) }

// gains are the least gains over ECDSA, with the assembly and without.
var gains = map[string][2]struct{ seal, verify float64 }{
	"guarded": {{3.8, 17}, {2.7, 13}},
	"compact": {{11, 55}, {7, 35}},
}

// Targets returns those that apply to the result's profile and code. They are set for
// x86-64, and for the default threshold.
func (r Result) Targets() []Target {
	all := []Target{
		{Name: "drop", Got: ratio(r.ECDSAVerify, r.Drop), Limit: 100},
		{Name: "allocs", Got: r.VerifyAllocs, AtMost: true},
	}
	both, ok := gains[r.Profile]
	if !ok {
		return all
	}
	limits := both[1]
	if r.Assembly {
		limits = both[0]
	}
	if r.Assembly && r.Protocol == 1 && r.Profile == "compact" {
		limits.seal, limits.verify = 22, 60 // with its 16 tags, it must stay well ahead of version 2
	}
	return append(all,
		Target{Name: "seal", Got: ratio(r.ECDSASign, r.Seal), Limit: limits.seal},
		Target{Name: "verify", Got: ratio(r.ECDSAVerify, r.Verify), Limit: limits.verify},
		Target{Name: "blacklist", Got: ratio(r.VerifyBlacklist, r.Verify), Limit: 1.2, AtMost: true},
	)
}

// WriteTable prints the results of one run for a person.
func WriteTable(w io.Writer, results []Result) error {
	micro := func(ns int64) string { return fmt.Sprintf("%.2f", float64(ns)/1000) }
	times := func(a, b int64) string { return fmt.Sprintf("%.1fx", ratio(a, b)) }

	fmt.Fprintf(w, "Microseconds for one frame with a %d-byte payload, on one core, and the gain over Go's ECDSA.\n\n", PayloadSize)
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	const name = "%-20s\t"
	fmt.Fprintf(t, name+"seal\tgain\tverify\tgain\tcold\tdrop\tgain\tlisted\tallocs\tbytes\t\n", "")
	for _, r := range results {
		fmt.Fprintf(t, name+"%s\t%s\t%s\t%s\t%s\t%s\t%s\t%.2fx\t%.2f\t%d\t\n", fmt.Sprintf("%s, protocol %d", r.Profile, r.Protocol),
			micro(r.Seal), times(r.ECDSASign, r.Seal), micro(r.Verify), times(r.ECDSAVerify, r.Verify),
			micro(r.VerifyCold), micro(r.Drop), times(r.ECDSAVerify, r.Drop), ratio(r.VerifyBlacklist, r.Verify), r.VerifyAllocs, r.Overhead)
	}
	r := results[0]
	fmt.Fprintf(t, name+"%s\t\t%s\t\n", "ECDSA P-256, Go", micro(r.ECDSASign), micro(r.ECDSAVerify))
	if r.OpenSSLSign > 0 {
		fmt.Fprintf(t, name+"%s\t%s\t%s\t%s\t\n", "ECDSA P-256, OpenSSL",
			micro(r.OpenSSLSign), times(r.ECDSASign, r.OpenSSLSign), micro(r.OpenSSLVerify), times(r.ECDSAVerify, r.OpenSSLVerify))
	}
	if err := t.Flush(); err != nil {
		return err
	}
	_, err := fmt.Fprintf(w, `
verify  decoding and every check, the replay cache included, among %d neighbours
cold    the same for a sender's first frame in a period, whose tag keys are not yet cached
drop    refusing a frame that was made with no keys
listed  the cost of verify with %d blacklist entries, against none
allocs  heap allocations in one verify
bytes   what sealing adds; a signed IEEE 1609.2 message adds 93 to about 200
`, Neighbours, BlacklistEntries)
	return err
}
