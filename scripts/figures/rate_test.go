package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func TestPageHasTheCurrentRates(t *testing.T) {
	if text := testutil.Must(os.ReadFile(filepath.Join(testutil.Root(t), page))); !strings.Contains(string(text), rateTable()) {
		t.Errorf("%s lacks this table; run `go run ./scripts/figures -only rate`:\n%s", page, rateTable())
	}
}

func TestTenHertzLastsAsFarAsTheClosedFormSays(t *testing.T) {
	for i, units := range []int{69, 128, 126} { // guarded, compact, signed with a digest
		if f := compared()[i]; f.settledRate(units) != 10 || f.settledRate(units+1) == 10 {
			t.Errorf("%s: %v with %d units, and %v with one more", f.name, f.settledRate(units), units, f.settledRate(units+1))
		}
	}
}
