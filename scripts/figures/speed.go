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

// benchmark runs obud bench, and returns its results for both versions.
// The error is syscall.ENOEXEC if this kernel cannot run the build.
func benchmark(env ...string) (results []bench.Result, _ error) {
	dir, err := os.MkdirTemp("", "figures")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	obud := filepath.Join(dir, "obud")
	if _, err := output(append(env, "CGO_ENABLED=0"), "go", "build", "-o", obud, "./cmd/obud"); err != nil {
		return nil, err
	}
	out, err := output(env, obud, "bench", "--json", "--protocol", "1,2")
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
		results, err := benchmark(strings.Fields(env)...)
		if env == narrow && errors.Is(err, syscall.ENOEXEC) {
			log.Printf("this kernel runs no 32-bit programs, so the table has no column for %s", narrow)
			break
		} else if err != nil {
			return err
		}
		runs = append(runs, results)
	}
	return writeSpeed(where, builds[:len(runs)], runs)
}

func writeSpeed(where string, builds []string, runs [][]bench.Result) error {
	ratios, met := ratioTable(builds, runs)
	err := errors.Join(replace("speed", costTable(runs[0])+"\n"+where), replace("ratios", ratios), os.WriteFile(chart, drawChart(runs[0]), 0o644))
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
	b.WriteString("| µs for one frame, in version 2 | Seal | Verify | Drop | Verify, 10,000 revoked | Seal, against version 1 | Verify, against version 1 |\n")
	b.WriteString("|---|--:|--:|--:|--:|--:|--:|\n")
	for _, profile := range pseudonym.Profiles() {
		r, old := find(results, profile.String(), 2), find(results, profile.String(), 1)
		fmt.Fprintf(&b, "| `%s` | %s | %s | %s | %s | %.2fx | %.2fx |\n", r.Profile, micro(r.Seal), micro(r.Verify), micro(r.Drop), micro(r.VerifyBlacklist),
			float64(r.Seal)/float64(old.Seal), float64(r.Verify)/float64(old.Verify))
	}
	r := results[0]
	fmt.Fprintf(&b, "| ECDSA P-256, Go | %s | %s | | | | |\n", micro(r.ECDSASign), micro(r.ECDSAVerify))
	if r.OpenSSLSign > 0 {
		fmt.Fprintf(&b, "| ECDSA P-256, OpenSSL | %s | %s | | | | |\n", micro(r.OpenSSLSign), micro(r.OpenSSLVerify))
	}
	return b.String()
}

// ratioTable has a column for version 1, and one for version 2 in each build, and reports whether all met every target.
func ratioTable(builds []string, runs [][]bench.Result) (_ string, met bool) {
	var b strings.Builder
	b.WriteString("| | Target | Version 1 | Version 2 |")
	for _, env := range builds[1:] {
		fmt.Fprintf(&b, " Version 2, `%s` |", env)
	}
	b.WriteString("\n|---|--:|" + strings.Repeat("--:|", len(builds)+1) + "\n")
	columns := func(profile string) []bench.Result {
		list := []bench.Result{find(runs[0], profile, 1)}
		for _, results := range runs {
			list = append(list, find(results, profile, 2))
		}
		return list
	}
	met = true
	for _, row := range []struct{ target, label, unit string }{
		{"verify", "verify, gain over ECDSA verify", "x"},
		{"seal", "seal, gain over ECDSA sign", "x"},
		{"drop", "drop, gain over ECDSA verify", "x"},
		{"blacklist", "verify with 10,000 revoked, against none", "x"},
		{"allocs", "allocations in a verify", ""},
	} {
		for _, profile := range []string{"guarded", "compact"} {
			for i, r := range columns(profile) {
				targets := r.Targets()
				t := targets[slices.IndexFunc(targets, func(t bench.Target) bool { return t.Name == row.target })]
				if i == 0 {
					fmt.Fprintf(&b, "| `%s` %s | %s %g%s |", profile, row.label, map[bool]string{false: "≥", true: "≤"}[t.AtMost], t.Limit, row.unit)
				}
				fmt.Fprintf(&b, " %s%s", digits(t.Got), row.unit)
				if !t.Met() {
					b.WriteString(", **missed**")
					met = false
				}
				b.WriteString(" |")
			}
			b.WriteString("\n")
		}
	}
	b.WriteString("| `guarded` verify and ECDSA verify, µs | |")
	for _, r := range columns("guarded") {
		fmt.Fprintf(&b, " %s and %s |", micro(r.Verify), micro(r.ECDSAVerify))
	}
	return b.String(), met
}
