package authority

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/v2vauth/obud/internal/authority/store"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/uplink"
)

const cleanSheet = "depot,name\nnorth,\"Büs, 1\"\nsouth,007\n"

var sheets = map[string]string{
	"clean":          cleanSheet,
	"BOM and CRLF":   "\uFEFF" + strings.ReplaceAll(cleanSheet, "\n", "\r\n"),
	"CR":             strings.ReplaceAll(cleanSheet, "\n", "\r"),
	"UTF-16 tabs":    testutil.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("depot\tname\r\n\tBüs, 1\r\n\t007\r\n")),
	"Windows-1252":   testutil.Must(charmap.Windows1252.NewEncoder().String(cleanSheet)),
	"semicolons":     "name;depot\nBüs, 1;a,b\n007;\n",
	"sep line":       "sep=:\nname:depot\nBüs, 1:x\n007:y",
	"header case":    "\" NAME \",\n\"Büs, 1\",\n 007 ,\n",
	"spaces":         "depot, name\nnorth, \"Büs, 1\"\nsouth, 007\n",
	"blank rows":     "\n,\ndepot,name\n\nnorth,\"Büs, 1\"\n , \nsouth,007\n,\n\n",
	"title":          "Fleet \"2026\",\n,\n" + cleanSheet,
	"one column":     "Name\n\"Büs, 1\"\n007",
	"cell with rows": "note,name\n\"a\nb\",\"Büs, 1\"\n,007\n",
}

func TestSheetsAsSaved(t *testing.T) {
	for kind, sheet := range sheets {
		parsed, err := ParseSheet([]byte(sheet), "name")
		rows := parsed.Rows
		if err != nil || len(rows) != 2 || rows[0].Name != "Büs, 1" || rows[1].Name != "007" {
			t.Errorf("%s: %v, %v", kind, rows, err)
		}
	}
	if rows := testutil.Must(ParseSheet([]byte("name,Unit ID\na,b\n"), "unit_id")).Rows; !reflect.DeepEqual(rows, []Row{{2, "b", []string{"a"}}}) {
		t.Errorf("another column: %v", rows)
	}
}

func TestImportNamesTheRowAndAddsNothing(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		testutil.Must(s.AddVehicle(s.ctx, "taken"))
		before := s.state()
		load := func(sheet string, save func([]Ticket) error) error {
			parsed, err := ParseSheet([]byte(sheet), "name")
			if err != nil {
				return err
			}
			return testutil.Err(s.Import(s.ctx, parsed, ImportOptions{}, Delivery{Save: save}))
		}
		for sheet, want := range map[string]string{
			"":                                    `no column is headed "name"`,
			"a\nb\n":                              "--column",
			"PK\x03\x04":                          "save the sheet as CSV",
			"name\n\n":                            "no vehicles",
			"name,Name\na,b":                      "row 1: two columns",
			"name,x\na,\"1\n2\"\n\n,3\n":          "row 4 has no name",
			"name\na\nb,c\n":                      "row 3 has more cells",
			"name\na\n\"b\nc\n":                   "row 3 has a quotation mark",
			"name\na\nTotal\n":                    "row 3 looks like a total",
			"name,x\nBüs,\xff\n":                  `row 2: the name reads "BÃ¼s"`,
			"\uFEFFname\nB\xfcs\n":                "row 2: the name reads",
			"name\na\nNAME\n":                     "row 3 repeats the header",
			"name\na\n3.5E+14\n":                  "row 3: the spreadsheet has turned",
			"sep=;\nname\né\n\ne\u0301\n":         `row 4: the name "é" is already in row 2`,
			"name\na b\na\u00A0 b\n":              "already in row 2",
			"name\na\ntaken\n":                    `row 3: there is already a vehicle called "taken"`,
			"name\na\n\x1b[2J\n":                  `row 3: the name "\x1b[2J" holds`,
			"name\na\n\"b\nc\"\n":                 "row 3: the name \"b\\nc\" is not one line",
			"name\na\n" + strings.Repeat("x", 65): "row 3: the name",
		} {
			testutil.WantText(t, load(sheet, func([]Ticket) error { t.Errorf("%q gave tokens", sheet); return nil }), want)
		}
		full := errors.New("disk full")
		testutil.WantErr(t, load(cleanSheet, func([]Ticket) error { return full }), full)
		if s.state() != before {
			t.Error("a failed import changed the records")
		}
		testutil.WantText(t, load(cleanSheet, func([]Ticket) error { return testutil.Err(s.AddVehicle(s.ctx, "007")) }), "row 3: there is already")
		if n := testutil.Must(s.store.FleetSize(s.ctx)); n != 2 {
			t.Errorf("%d vehicles after losing a race for a name", n)
		}
	})
}

func TestImportedAndReissuedTokensWork(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		old := importFleet(s, "v", addBatch+3)
		s.redeem(old[addBatch+2])
		var fresh []Ticket
		testutil.OK(t, s.ReissueAll(s.ctx, Delivery{Save: func(t []Ticket) error { fresh = t; return nil }, Progress: func(int, int) {}}))
		u := s.connect(newKey())
		testutil.WantErr(t, testutil.Err(u.Enroll(s.ctx, old[7].Token.Secret)), uplink.ErrTokenUnknown)
		if got := testutil.Must(u.Enroll(s.ctx, fresh[7].Token.Secret)); got.Name != "v7" || len(fresh) != len(old)-1 {
			t.Errorf("%d tokens, the eighth for %s", len(fresh), got.Name)
		}
		for i, v := range testutil.Must(store.Collect(s.Vehicles(s.ctx))) {
			if v.Name != fmt.Sprint("v", i) {
				t.Fatalf("vehicle %d is %s", i, v.Name)
			}
		}
	})
}

func FuzzSheet(f *testing.F) {
	for _, sheet := range sheets {
		f.Add([]byte(sheet))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		sheet, err := ParseSheet(raw, "name")
		rows := sheet.Rows
		if (err == nil) == (len(rows) == 0) {
			t.Fatalf("%d rows, and %v", len(rows), err)
		}
		last := 1
		for _, row := range rows {
			if row.Number <= last || row.Name == "" {
				t.Fatalf("%+v follows row %d", row, last)
			}
			last = row.Number
			if labels := sheet.labelsOf(row); len(labels) != len(sheet.Labels) || len(labels) > maxLabels {
				t.Fatalf("the labels %q are %v", sheet.Labels, labels)
			} else if clean, err := labels.cleaned(); err != nil || !reflect.DeepEqual(clean, labels) {
				t.Fatalf("the labels %q are not clean: %v", labels, err)
			}
			if name, err := cleanName(row.Name); err == nil && testutil.Must(cleanName(name)) != name {
				t.Fatalf("%q is not clean", name)
			}
		}
	})
}
