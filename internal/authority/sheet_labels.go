package authority

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// maxSheetLabels bounds the labels of one import, during which the authority's other writes wait.
const maxSheetLabels = 500_000

var (
	secretHeading = regexp.MustCompile(`(^|_)(token|secret|password|passphrase|passwd|pin)s?($|_)`)
	tokenText     = regexp.MustCompile(`obud[0-9]+_\S{32}`)
)

// A labeller makes labels of a sheet's other columns. Nothing in them stops an
// import: what cannot be kept is cut or left out, with a warning.
type labeller struct {
	columns  []int
	names    []string
	counts   []int // of filled cells
	unheaded []int // the columns with no heading, until one is seen to hold something
	warn     *warnings
}

func newLabeller(header []string, nameColumn int, warn *warnings) *labeller {
	l := &labeller{warn: warn}
	for i, cell := range header {
		name := LabelName(shorten(cell, maxLabelName))
		switch {
		case i == nameColumn:
			continue
		case !filled(cell):
			l.unheaded = append(l.unheaded, i)
			continue
		case secretHeading.MatchString(name):
			warn.add("the column %.64q is not kept, since it may hold secrets and every operator can read labels", cell)
			continue
		case len(l.names) == maxLabels:
			warn.add("the columns from %.64q on are not kept, since a vehicle has at most %d labels", cell, maxLabels)
			return l
		case name == "":
			name = "column_" + strconv.Itoa(i+1)
		}
		name = LabelName(shorten(name, maxLabelName))
		for n, stem := 2, LabelName(shorten(name, maxLabelName-3)); slices.Contains(l.names, name); n++ {
			name = fmt.Sprintf("%s_%d", stem, n)
		}
		l.columns, l.names, l.counts = append(l.columns, i), append(l.names, name), append(l.counts, 0)
	}
	return l
}

// shorten returns at most the first n characters of s.
func shorten(s string, n int) string {
	for i := range s {
		if n--; n < 0 {
			return s[:i]
		}
	}
	return s
}

func (l *labeller) values(row int, record []string) []string {
	if i := slices.IndexFunc(l.unheaded[:min(len(l.unheaded), len(record))], func(c int) bool { return c < len(record) && filled(record[c]) }); i >= 0 {
		l.warn.add("column %d is not kept, since it has no heading", l.unheaded[i]+1)
		l.unheaded = nil
	}
	values := make([]string, len(l.columns))
	for i, column := range l.columns {
		if column >= len(record) {
			break
		}
		cell := strings.TrimSpace(record[column])
		kept := shorten(cell, maxLabelValue)
		value := shorten(oneLine(strings.Map(showable, kept)), maxLabelValue)
		switch {
		case tokenText.MatchString(value):
			l.warn.add("row %d: %s is not kept, since it looks like an enrolment token", row, l.names[i])
			continue
		case len(kept) < len(cell):
			l.warn.add("row %d: %s is cut to %d characters", row, l.names[i], maxLabelValue)
		case damagedText(value):
			l.warn.add("row %d: %s reads %q, as if the spreadsheet or its encoding had changed it", row, l.names[i], value)
		}
		if values[i] = strings.Clone(strings.TrimSpace(value)); values[i] != "" {
			l.counts[i]++
		}
	}
	return values
}

func damagedText(s string) bool { return misreadText.MatchString(s) || mangledCell.MatchString(s) }

// showable turns line breaks and other controls into spaces.
func showable(r rune) rune {
	if strconv.IsGraphic(r) {
		return r
	}
	return ' '
}

// kept returns the names of the columns, from the left, that fit in one import.
func (l *labeller) kept() []string {
	total := 0
	for i, n := range l.counts {
		if total += n; total > maxSheetLabels {
			l.warn.add("the columns from %s on are not kept, since one import takes at most %d labels; import the file in parts with --update-labels", l.names[i], maxSheetLabels)
			return l.names[:i]
		}
	}
	return l.names
}

// labelsOf returns a row's labels, the empty ones too.
func (s Sheet) labelsOf(row Row) Labels {
	labels := make(Labels, len(s.Labels))
	for i, name := range s.Labels {
		labels[name] = row.Labels[i]
	}
	return labels
}
