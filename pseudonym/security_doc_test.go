package pseudonym

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestSecurityPageNamesTestsThatExist(t *testing.T) {
	var source []byte
	for _, pattern := range []string{"../*/*_test.go", "../*/*/*_test.go", "../*/*/*/*_test.go"} {
		for _, path := range testutil.Must(filepath.Glob(pattern)) {
			source = append(source, testutil.Must(os.ReadFile(path))...)
		}
	}
	page := testutil.Must(os.ReadFile("../docs/security.md"))
	names := regexp.MustCompile("`(Test\\w+)`").FindAllSubmatch(page, -1)
	if len(names) == 0 {
		t.Fatal("the page names no test")
	}
	for _, name := range names {
		if !bytes.Contains(source, []byte("func "+string(name[1])+"(")) {
			t.Errorf("there is no %s", name[1])
		}
	}
}
