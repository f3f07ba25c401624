package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/format/airtime"
	"github.com/v2vauth/obud/internal/testutil"
)

func TestAirtime(t *testing.T) {
	// 200 and 400 bytes need 34 and 68 symbols.
	for size, want := range map[int]int{200: 312, 400: 584} {
		const headers = airtime.LinkBytes + 5
		if bytes, got, _ := (format{}).onAir(size - headers); bytes != size || got != want {
			t.Errorf("%d bytes take %d µs, want %d bytes and %d µs", bytes, got, size, want)
		}
	}
}

// The table of airtime is arithmetic, so it can be held to the wire format.
func TestPageHasTheCurrentAirtime(t *testing.T) {
	text, err := os.ReadFile(filepath.Join(testutil.Root(t), page))
	if err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(string(text), airTable()) {
		t.Errorf("%s lacks this table; run `go run ./scripts/figures -only air`:\n%s", page, airTable())
	}
}
