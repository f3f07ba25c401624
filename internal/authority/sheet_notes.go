package authority

import (
	"regexp"
	"slices"
	"strings"
)

const (
	datePattern = `(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d? (jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\pL* \d{4}|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\pL* \d\d?,? \d{4})`
	madePattern = `((report|list|data|file|table|last) )?(exported|generated|printed|created|downloaded|extracted|prepared|produced|updated|modified|refreshed|erstellt|exportiert|exporté|généré|exportado|generado)`
	rowsPattern = `(rows?|records?|results?|entries|items?|vehicles?)`
)

// noteCell matches what programs and people write around a table. It must match no
// name that a fleet might use, such as "Export 7", "Total 2", "#12" or "Source van".
var noteCell = regexp.MustCompile(`(?i)^(` + strings.Join([]string{
	`[-=_*:+|. ]*[-=_*]{3}[-=_*:+|. ]*|:-+:?`, // a rule
	`(#+|//|--) *\pL+( \S+){2,}`,              // a comment
	`[#*(\[ ]*` + madePattern + `( ?:.*| (on|at|by|from|with|am|von|le|par|el|por)\b.*| ` + datePattern + `.*)`,
	`(source|notes?|filters?( applied)?|applied filters|(sub|grand )?totals?|total \pL+|count|(row|record) count|export date|report date) ?:( .*)?`,
	`(data )?as (of|at) .*\d.*`,
	`page \d+ ?(of|/) ?\d+`,
	`\(?(total:? |showing )?\d+ (of \d+ )?` + rowsPattern + `( affected| selected| returned| exported| found| listed| total| in total| in set.*)?\)?\.?`,
	`[-=* ]*end of (the )?(report|file|list|data|export)[-=*. ]*`,
	`(©|\(c\) \d{4}|copyright ).*`,
	`.*\b(all rights reserved|internal use only|do not distribute)\b.*|(strictly |company )?confidential( ?[-:–—].*| information.*)?`,
}, "|") + `)$`)

var dated = regexp.MustCompile(`(?i)` + datePattern)

// isNote reports whether a cell is a footer, a rule or the like, wherever it stands.
func isNote(cell string) bool { return noteCell.MatchString(shorten(oneLine(shorten(cell, 400)), 200)) }

// proseWords is how many words it takes for a name to read like a sentence.
const proseWords = 4

// A rowShape is what tells a footer from a vehicle, besides its words.
type rowShape struct {
	alone bool // the name is the only filled cell
	apart bool // a blank row is above it
}

// judgeLast looks at a last row that reads like a sentence, when no other name does. It is
// a footer if it has a date or a full stop, and stands out in a second way. Otherwise it is only odd.
func judgeLast(rows []Row, shapes []rowShape) (footer, odd bool) {
	last := len(rows) - 1
	name := rows[last].Name
	words := len(strings.Fields(name))
	if last == 0 || words < proseWords || !shapes[last].alone ||
		slices.ContainsFunc(rows[:last], func(r Row) bool { return 2*len(strings.Fields(r.Name)) > words }) {
		return false, false
	}
	hasDate, hasStop := dated.MatchString(name), strings.HasSuffix(name, ".")
	onlyApart := shapes[last].apart && !slices.ContainsFunc(shapes[1:last], func(s rowShape) bool { return s.apart })
	onlyAlone := !slices.ContainsFunc(shapes[:last], func(s rowShape) bool { return s.alone })
	return hasDate && hasStop || (hasDate || hasStop) && (onlyApart || onlyAlone), true
}

func isFence(cell string) bool {
	cell = strings.TrimSpace(cell)
	return strings.HasPrefix(cell, "```") || strings.HasPrefix(cell, "~~~")
}
