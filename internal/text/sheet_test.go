package text

import (
	"encoding/csv"
	"strings"
	"testing"
)

func FuzzSheetCell(f *testing.F) {
	for _, cell := range []string{"=1+1", " +1", "-2", "@x", "\t=1", "\r=1", "a;=1", `a;"=1`, ";;=1;=2", "bus-12"} {
		f.Add(cell)
	}
	f.Fuzz(func(t *testing.T, cell string) {
		var line strings.Builder
		if err := csv.NewWriter(&line).WriteAll([][]string{{SheetCell(cell)}}); err != nil {
			t.Fatal(err)
		}
		for _, part := range strings.Split(line.String(), ";") {
			if part = strings.TrimLeft(part, "\" \t\r"); part != "" && strings.ContainsRune("=+-@", rune(part[0])) {
				t.Fatalf("%q is written as %q", cell, line.String())
			}
		}
	})
}
