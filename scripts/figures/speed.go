package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/v2vauth/obud/internal/tool/bench"
	"github.com/v2vauth/obud/pseudonym"
)

// benchmark runs obud bench with more in its environment, and returns its results.
// The error is syscall.ENOEXEC if this kernel cannot run the build.
func benchmark(env []string, flags ...string) (results []bench.Result, _ error) {
	dir, err := os.MkdirTemp("", "figures")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	obud := filepath.Join(dir, "obud")
	if _, err := output(append(env, "CGO_ENABLED=0"), "go", "build", "-o", obud, "./cmd/obud"); err != nil {
		return nil, err
	}
	out, err := output(env, obud, append([]string{"bench", "--json"}, flags...)...)
	for lines := json.NewDecoder(bytes.NewReader(out)); err == nil && lines.More(); {
		results = append(results, bench.Result{})
		err = lines.Decode(&results[len(results)-1])
	}
	return results, err
}

func micro(ns int64) string { return digits(float64(ns) / 1000) }

// digits keeps three significant figures, or all before the point.
func digits(x float64) string {
	switch {
	case x >= 100:
		return fmt.Sprintf("%.0f", x)
	case x >= 10:
		return fmt.Sprintf("%.1f", x)
	}
	return fmt.Sprintf("%.2f", x)
}

func speed() error {
	where := machine()
	const narrow = "GOARCH=386"
	builds := []string{"", "GODEBUG=cpu.all=off"}
	if runtime.GOARCH == "amd64" {
		builds = append(builds, narrow)
	}
	var runs [][]bench.Result
	for _, env := range builds {
		results, err := benchmark(strings.Fields(env), "--protocol", "1,2")
		if env == narrow && errors.Is(err, syscall.ENOEXEC) {
			log.Printf("this kernel runs no 32-bit programs, so the table has no column for %s", narrow)
			break
		} else if err != nil {
			return err
		}
		runs = append(runs, results)
	}
	highest, err := benchmark(nil, "--threshold", "32")
	if err != nil {
		return err
	}
	ratios, met := ratioTable(builds[:len(runs)], runs)
	err = errors.Join(replace("speed", costTable(runs[0])+"\n"+where), replace("ratios", ratios), replace("threshold", thresholdCosts(highest)),
		os.WriteFile(chart, drawChart(runs[0]), 0o644))
	if err == nil && !met {
		return errMissed
	}
	return err
}

func find(results []bench.Result, profile string, version int) bench.Result {
	return results[slices.IndexFunc(results, func(r bench.Result) bool { return r.Profile == profile && r.Protocol == version })]
}

func costTable(results []bench.Result) string {
	var b strings.Builder
	b.WriteString("| µs for one frame, in version 2 | Seal | Verify | Verify, cold | Drop | Verify, 10,000 revoked | Seal, against version 1 | Verify, against version 1 |\n")
	b.WriteString("|---|--:|--:|--:|--:|--:|--:|--:|\n")
	for _, profile := range pseudonym.Profiles() {
		r, old := find(results, profile.String(), 2), find(results, profile.String(), 1)
		fmt.Fprintf(&b, "| `%s` | %s | %s | %s | %s | %s | %.2fx | %.2fx |\n", r.Profile, micro(r.Seal), micro(r.Verify), micro(r.VerifyCold),
			micro(r.Drop), micro(r.VerifyBlacklist), float64(r.Seal)/float64(old.Seal), float64(r.Verify)/float64(old.Verify))
	}
	r := results[0]
	fmt.Fprintf(&b, "| ECDSA P-256, Go | %s | %s | | | | | |\n", micro(r.ECDSASign), micro(r.ECDSAVerify))
	if r.OpenSSLSign > 0 {
		fmt.Fprintf(&b, "| ECDSA P-256, OpenSSL | %s | %s | | | | | |\n", micro(r.OpenSSLSign), micro(r.OpenSSLVerify))
	}
	return b.String()
}

func thresholdCosts(results []bench.Result) string {
	guarded, compact := find(results, "guarded", 2), find(results, "compact", 2)
	return fmt.Sprintf("At a threshold of %d, `guarded` seals in %s µs and verifies in %s, and `compact` seals in %s and verifies in %s.",
		guarded.Threshold, micro(guarded.Seal), micro(guarded.Verify), micro(compact.Seal), micro(compact.Verify))
}

// aims are gains beyond the targets. Falling short of one fails nothing.
var aims = map[string]float64{"guarded verify": 30, "compact verify": 100, "guarded seal": 6, "compact seal": 25}

// ratioTable has a column for version 1, and one for version 2 in each build. Below it are the
// targets that were missed, and the aims. It reports whether every target was met.
func ratioTable(builds []string, runs [][]bench.Result) (_ string, met bool) {
	heads := []string{"Version 1", "Version 2"}
	for _, env := range builds[1:] {
		heads = append(heads, fmt.Sprintf("Version 2, `%s`", env))
	}
	var b strings.Builder
	b.WriteString("| Result (target) | " + strings.Join(heads, " | ") + " |\n|---|" + strings.Repeat("--:|", len(heads)) + "\n")
	columns := func(profile string) []bench.Result {
		list := []bench.Result{find(runs[0], profile, 1)}
		for _, results := range runs {
			list = append(list, find(results, profile, 2))
		}
		return list
	}
	var missed, aimed []string
	for _, row := range []struct{ target, label, unit string }{
		{"verify", "verify, gain over ECDSA verify", "x"},
		{"seal", "seal, gain over ECDSA sign", "x"},
		{"drop", "drop, gain over ECDSA verify", "x"},
		{"blacklist", "verify with 10,000 revoked, against none", "x"},
		{"allocs", "allocations in a verify", ""},
	} {
		for _, profile := range []string{"guarded", "compact"} {
			fmt.Fprintf(&b, "| `%s` %s |", profile, row.label)
			for i, r := range columns(profile) {
				targets := r.Targets()
				t := targets[slices.IndexFunc(targets, func(t bench.Target) bool { return t.Name == row.target })]
				cell := fmt.Sprintf("%s%s (%s %g)", digits(t.Got), row.unit, map[bool]string{false: "≥", true: "≤"}[t.AtMost], t.Limit)
				if !t.Met() {
					missed = append(missed, fmt.Sprintf("`%s` %s at %s in \"%s\"", profile, row.target, cell, heads[i]))
					cell += ", **missed**"
				}
				if aim, ok := aims[profile+" "+row.target]; ok && i == 1 {
					verdict := map[bool]string{false: "not reached", true: "reached"}[t.Got >= aim]
					aimed = append(aimed, fmt.Sprintf("%gx for `%s` %s (%s)", aim, profile, row.target, verdict))
				}
				fmt.Fprintf(&b, " %s |", cell)
			}
			b.WriteString("\n")
		}
	}
	for _, profile := range []string{"guarded", "compact"} {
		fmt.Fprintf(&b, "| `%s` cold verify, gain over ECDSA verify |", profile)
		for _, r := range columns(profile) {
			fmt.Fprintf(&b, " %sx |", digits(float64(r.ECDSAVerify)/float64(r.VerifyCold)))
		}
		b.WriteString("\n")
	}
	b.WriteString("| `guarded` verify and ECDSA verify, µs |")
	for _, r := range columns("guarded") {
		fmt.Fprintf(&b, " %s and %s |", micro(r.Verify), micro(r.ECDSAVerify))
	}
	verdict := "Every target is met."
	if len(missed) > 0 {
		verdict = "**Missed: " + strings.Join(missed, "; ") + ".**"
	}
	fmt.Fprintf(&b, "\n\n%s\nBeyond the targets, version 2 aims at %s.", verdict, strings.Join(aimed, ", "))
	return b.String(), len(missed) == 0
}
