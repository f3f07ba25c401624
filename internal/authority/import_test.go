package authority

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/v2vauth/obud/internal/testutil"
)

func parsed(sheet string) Sheet { return testutil.Must(ParseSheet([]byte(sheet), "name")) }

func namesIn(sheet Sheet) (names []string) {
	for _, row := range sheet.Rows {
		names = append(names, row.Name)
	}
	return names
}

func TestFootersAndFencesAreSkippedByRow(t *testing.T) {
	sheets := map[string]int{ // and the first row that is skipped
		"```csv\nname\ncar-1\ncar-2\n```\n":                                         5,
		"Here it is:\n```\nx,name\na,car-1\nb,car-2\n```\nAnything else, Jo?\nJo\n": 6,
		"| name | x |\n|:---|---:|\n| car-1 | a |\n| car-2 | b |\n":                 2,
		"name\ncar-1\nPage 1 of 2\ncar-2\n":                                         3,
		"x,name\na,car-1\nb,car-2\nExported by:,Jo\n":                               4,
		"x,name\na,car-1\nb,car-2\nExported 2026-12-23 by the fleet office\n":       4,
		"name\ncar-1\ncar-2\nExported on Dec 23, 2026\n":                            4,
		"name\ncar-1\ncar-2\n\nStand vom 23.12.2026 im Depot\n":                     5,
		"name,x\ncar-1,a\ncar-2,b\nAsk the office about the rest.,\n":               4,
	}
	for _, footer := range []string{
		"Exported 2026-12-23 by the fleet office", "Report generated on 12/23/26", "Last updated: today", "Printed by Jo", "Source: Fleetio", "Total: 2",
		"Total vehicles: 2", "(2 rows)", "2 rows selected.", "2 vehicles", "-----", "```", "# made by the fleet office", "End of report", "© 2026 Acme",
		"Confidential - do not forward", "As of 23 December 2026", "Erstellt am 23.12.2026", "Exported by " + strings.Repeat("a very long name ", 50),
	} {
		sheets["name\ncar-1\ncar-2\n"+footer+"\n"] = 4
	}
	for text, row := range sheets {
		sheet, err := ParseSheet([]byte(text), "name")
		if fmt.Sprint(namesIn(sheet)) != "[car-1 car-2]" || !strings.HasPrefix(fmt.Sprint(sheet.Warnings), fmt.Sprintf("[row %d is skipped", row)) {
			t.Errorf("%.100q: %q, %q, %v", text, namesIn(sheet), sheet.Warnings, err)
		}
	}
	testutil.WantText(t, testutil.Err(ParseSheet([]byte("x,name\na,car-1\nb,car-2\nTotal,2\n"), "name")), "row 4 looks like a total")
}

func TestNamesThatOnlyResembleFootersAreKept(t *testing.T) {
	for _, name := range []string{
		"Export 7", "Total 2", "TotalEnergies van", "#12", "# 12", "Source van", "Printer van", "Updated van", "Page 3", "Note 1", "2", "-", "---1", "1---2",
		"Generated Power truck", "Confidential 1", "Spare 2026-01-05", "Spare van of the north depot", "Van bought on 2026-01-05", "St. Mary No. 4 Jr.", "=1+1",
	} {
		for _, text := range []string{"name\ncar-1\n%s\n", "name\n%s\ncar-1\n", "name,x\ncar-1,Updated by Jo\n%s,Note: old\n", "x,name\nSource: a,car-1\n---,%s\n"} {
			if sheet, err := ParseSheet(fmt.Appendf(nil, text, name), "name"); len(sheet.Rows) != 2 || err != nil {
				t.Errorf("%q in %q: %q, %v", name, text, namesIn(sheet), err)
			}
		}
	}
	wantLines(t, parsed("name\ncar-1\nSpare van of the depot\n").Warnings,
		"row 3: \"Spare van of the depot\" is taken for a vehicle, but reads like a footer; if it is one, use `aad vehicle remove`")
}

func TestALongRowIsRefusedBeforeItIsRead(t *testing.T) {
	const size = 2 << 20
	commas := strings.Repeat(",", size)
	for sheet, want := range map[string]string{
		commas: "row 1 is far longer", "name" + strings.Repeat("\t", size): "row 1 is far longer", "name\n\na" + commas: "row 3 is far longer",
		"a 5\" title\nname\n" + strings.Repeat("\"\n\",", size/4): "row 3 is far longer", "name\n" + strings.Repeat(` "",`, size/4): "row 2 is far longer",
	} {
		raw := []byte(sheet)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := ParseSheet(raw, "name")
		runtime.ReadMemStats(&after)
		testutil.WantText(t, err, want)
		if used := after.TotalAlloc - before.TotalAlloc; used > 8*size { // reading the row takes over 70 times its size
			t.Errorf("%.20q: %d bytes allocated", sheet, used)
		}
	}
	// A spreadsheet's full width, and a cell with a photograph, are rows like any other.
	wide := strings.Repeat(",", 16_382)
	wantLines(t, namesIn(parsed("name,photo"+wide+"\na,\""+commas+"\""+wide+"\n")), "a")
}

func TestNoOtherColumnStopsAnImport(t *testing.T) {
	sheet := parsed("Licence Plate,name,note,Note,,%,API token,code\n" +
		" AB 1 ,a,\"two\nlines\x1b\"," + strings.Repeat("é", 300) + ",lost,5,hunter2,obud1_" + strings.Repeat("a", 40) + "\n3.5E+14,b\n")
	if got, want := sheet.labelsOf(sheet.Rows[0]).String(), "code=, column_6=5, licence_plate=AB 1, note=two lines, note_2="+strings.Repeat("é", 256); got != want {
		t.Errorf("got %s", got)
	}
	wantLines(t, sheet.Warnings, `the column "API token" is not kept, since it may hold secrets and every operator can read labels`,
		"column 5 is not kept, since it has no heading", "row 2: note_2 is cut to 256 characters", "row 2: code is not kept, since it looks like an enrolment token",
		`row 3: licence_plate reads "3.5E+14", as if the spreadsheet or its encoding had changed it`)

	if sheet = parsed("name" + strings.Repeat(",c", 40) + "\na" + strings.Repeat(",x", 40)); len(sheet.Labels) != maxLabels || !strings.Contains(sheet.Warnings[0], "at most 32") {
		t.Errorf("%q, %q", sheet.Labels, sheet.Warnings)
	}
	full := labeller{names: []string{"a", "b", "c"}, counts: []int{maxSheetLabels - 1, 1, 1}, warn: new(warnings)}
	wantLines(t, full.kept(), "a", "b")
	if sheet = parsed("name,x\n" + strings.Repeat("a,#REF!\n", 50)); len(sheet.Warnings) != maxWarnings+1 || sheet.Warnings[maxWarnings] != "and 30 more like these" {
		t.Errorf("%q", sheet.Warnings)
	}
}

func TestImportingASheetAgain(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		var saved []string
		load := func(text string, options ImportOptions) (ImportResult, error) {
			saved = nil
			return s.As("console ana").Import(s.ctx, parsed(text), options, Delivery{Save: func(tickets []Ticket) error {
				for _, ticket := range tickets {
					saved = append(saved, ticket.Name)
				}
				return nil
			}})
		}
		const first, second = "name,depot,plate\nbus-1,north,AB1\nbus-2,,AB2\n", "name,depot\nbus-1,\nBUS-1,east\nbus-2,west\n"
		before := s.state()
		if r := testutil.Must(load(first, ImportOptions{DryRun: true})); r.Added != 2 || saved != nil || s.state() != before {
			t.Errorf("a dry run: %+v, %q", r, saved)
		}
		testutil.Must(load(first, ImportOptions{}))
		for _, dry := range []bool{true, false} {
			wantRefusal(t, testutil.Err(load(second, ImportOptions{DryRun: dry})), ErrConflict, `row 2: there is already a vehicle called "bus-1"; to add only the new rows, use --skip-existing`)
		}
		token := s.record("bus-1").Token
		r := testutil.Must(load(second, ImportOptions{SkipExisting: true}))
		wantLines(t, saved, "BUS-1")
		wantLines(t, r.Warnings, `row 3: "BUS-1" is easily taken for "bus-1", which is another vehicle`)
		wantLines(t, []string{s.labels("bus-1"), s.labels("bus-2"), s.labels("BUS-1")}, "depot=north, plate=AB1", "plate=AB2", "depot=east")
		if r.Added != 1 || r.Existing != 2 || s.record("bus-1").Token != token {
			t.Errorf("%+v", r)
		}

		testutil.Must(load(second, ImportOptions{UpdateLabels: true}))
		wantLines(t, append(saved, s.labels("bus-1"), s.labels("bus-2")), "plate=AB1", "depot=west, plate=AB2")
		wantLines(t, s.byAna(), "add bus-1", "add bus-2", "add BUS-1", "label bus-1 depot", "label bus-2 depot")

		wide := "name" + strings.Repeat(",c", maxLabels) + "\nbus-1" + strings.Repeat(",x", maxLabels)
		wantRefusal(t, testutil.Err(load(wide, ImportOptions{UpdateLabels: true, DryRun: true})), ErrInvalid, "row 2: \"bus-1\" would have 33 labels")

		testutil.Must(s.Actions().Rename(s.ctx, "bus-2", "coach"))
		wantLines(t, testutil.Must(load(first+"van,,\nVan,,\n", ImportOptions{SkipExisting: true, DryRun: true})).Warnings,
			`row 3: "bus-2" is taken for a new vehicle, though "coach" once had that name`, `row 5: "Van" is easily taken for "van", which is another vehicle`)
	})
}
