package doctor

import (
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

// Operators alert on the kinds by name, so the guide must have them all, and agree with doctor.
func TestTheGuideGradesEveryKindOfWarningAsDoctorDoes(t *testing.T) {
	tree := os.DirFS(testutil.Root(t))
	guide := string(testutil.Must(fs.ReadFile(tree, "docs/operations.md")))
	_, section, _ := strings.Cut(guide, "\n## Warnings\n")
	section, _, _ = strings.Cut(section, "\n## ")
	var listed, advice []string
	for _, row := range regexp.MustCompile("(?m)^\\| `(\\w+)` \\| (Advice:)?").FindAllStringSubmatch(section, -1) {
		listed = append(listed, row[1])
		if row[2] != "" {
			advice = append(advice, row[1])
		}
	}

	var raised []string
	raising := regexp.MustCompile(`(?:\b(?:warnings|warn)\.(?:set|show)|\bwarn)\("([^"]+)",`)
	for _, name := range slices.Concat(testutil.Must(fs.Glob(tree, "internal/daemon/*.go")), testutil.Must(fs.Glob(tree, "internal/daemon/service/*.go"))) {
		if !strings.HasSuffix(name, "_test.go") {
			for _, call := range raising.FindAllSubmatch(testutil.Must(fs.ReadFile(tree, name)), -1) {
				raised = append(raised, string(call[1]))
			}
		}
	}

	same := func(what string, a, b []string) {
		for _, kind := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b)))) {
			if slices.Contains(a, kind) != slices.Contains(b, kind) {
				t.Errorf("%s disagree about %q", what, kind)
			}
		}
	}
	same("the guide's table and the daemon", listed, raised)
	same("the guide's advice and doctor's", advice, adviceKinds)
	alert := regexp.MustCompile(`obud_warning\{kind!~"([^"]+)"\}`).FindStringSubmatch(guide)
	if alert == nil {
		t.Fatal("the guide has no alert on the warnings")
	}
	same("the guide's alert and doctor", strings.Split(alert[1], `\|`), adviceKinds)
}
