package processes

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

// readAll returns the repository's files with a suffix, by path.
func readAll(t *testing.T, suffix string) map[string]string {
	files := map[string]string{}
	err := filepath.WalkDir(testutil.Root(t), func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, suffix) {
			var contents []byte
			contents, err = os.ReadFile(path)
			files[path] = string(contents)
		}
		return err
	})
	if err != nil || len(files) == 0 {
		t.Fatalf("%d files end in %s: %v", len(files), suffix, err)
	}
	return files
}

func matches(pattern, text string) (found []string) {
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, m[1])
	}
	return found
}

func TestEveryLinkInTheDocsLeadsSomewhere(t *testing.T) {
	pages, notInAnchor := readAll(t, ".md"), regexp.MustCompile(`[^\w -]`)
	for path, page := range pages {
		for _, link := range matches(`\]\(([^):\s]+)\)`, page) {
			name, anchor, _ := strings.Cut(link, "#")
			target := path
			if name != "" {
				target = filepath.Join(filepath.Dir(path), name)
			}
			if _, err := os.Stat(target); err != nil || anchor != "" && !slices.ContainsFunc(matches(`(?m)^#+ (.*)`, pages[target]), func(heading string) bool {
				return anchor == strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(heading), ""), " ", "-")
			}) {
				t.Errorf("%s: %s leads nowhere", path, link)
			}
		}
	}
}

func TestEveryTestThatTheDocsNameExists(t *testing.T) {
	var tests []string
	for _, source := range readAll(t, "_test.go") {
		tests = append(tests, matches(`(?m)^func (\w+)`, source)...)
	}
	for path, page := range readAll(t, ".md") {
		for _, name := range matches("`((?:Test|Benchmark|Fuzz)[A-Z]\\w+)`", page) {
			if !slices.Contains(tests, name) {
				t.Errorf("%s names %s", path, name)
			}
		}
	}
}
