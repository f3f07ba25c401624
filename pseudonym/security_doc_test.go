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
	for _, path := range append(testutil.Must(filepath.Glob("*_test.go")), "../internal/tool/sim/security_test.go") {
		source = append(source, testutil.Must(os.ReadFile(path))...)
	}
	page := testutil.Must(os.ReadFile("../docs/security.md"))
	broadcast, _, _ := bytes.Cut(page, []byte("\n## Reading a verdict"))
	names := regexp.MustCompile("`(Test\\w+)`").FindAllSubmatch(broadcast, -1)
	if len(names) == 0 {
		t.Fatal("the page names no test")
	}
	for _, name := range names {
		if !bytes.Contains(source, []byte("func "+string(name[1])+"(")) {
			t.Errorf("there is no %s", name[1])
		}
	}
}
