package layout_test

import (
	"bytes"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestEveryWrittenDurationTakesDays(t *testing.T) {
	tree := os.DirFS(testutil.Root(t))
	var users []string
	testutil.OK(t, fs.WalkDir(tree, ".", func(name string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go") &&
			bytes.Contains(testutil.Must(fs.ReadFile(tree, name)), []byte("time.ParseDuration")) {
			users = append(users, name)
		}
		return err
	}))
	if len(users) != 1 || users[0] != "internal/text/duration.go" {
		t.Errorf("%q use time.ParseDuration, which has no days; use text.ParseDuration", users)
	}
}
