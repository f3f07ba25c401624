package uplink

import (
	"net/http"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/text"
)

func TestANameCrossesInAPaddedHeader(t *testing.T) {
	for name, size := range map[string]int{"a": 32, "Büs 1+2, 100%": 32, strings.Repeat("x", 33): 64, strings.Repeat("🚌", MaxName): 768} {
		h := http.Header{}
		SetName(h, name)
		if got, ok := NameIn(h); !ok || got != name || len(h.Get(nameHeader)) != size {
			t.Errorf("%q became %q, in %q", name, got, h)
		}
	}
}

func FuzzNameIn(f *testing.F) {
	for _, s := range []string{"", "+++", "%1b[2J", "%zz", "%ff", strings.Repeat("x", MaxName+1), "bus+1++"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, value string) {
		if name, ok := NameIn(http.Header{nameHeader: {value}}); ok && (name == "" || len([]rune(name)) > MaxName || text.Safe(name) != name) {
			t.Fatalf("%q gives %q", value, name)
		}
	})
}
