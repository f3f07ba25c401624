package authority

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/v2vauth/obud/internal/text"
)

// Limits of one import.
const (
	MaxSheetSize  = 32 << 20
	maxSheetRows  = 100_000
	maxTitleRows  = 20      // above the header
	maxRowCells   = 1 << 16 // four times the width of a spreadsheet
	maxHeaderSize = 1 << 20 // in bytes, for it and for each row above it
	maxNameCell   = 4096    // in bytes, before its spaces are tidied
)

// Sheet is the vehicles in a CSV file.
type Sheet struct {
	Column   string   // the heading above the names, as the file has it
	Labels   []string // the names of the labels that the other columns give
	Rows     []Row
	Warnings []string // the rows that were skipped, and the cells that were not kept whole
}

// Row is a vehicle in a sheet.
type Row struct {
	Number int // as a spreadsheet shows it
	Name   string
	Labels []string // a value, or nothing, for each of the Sheet's
}

var (
	separatorLine = regexp.MustCompile(`(?i)^"?sep=([^"\n])"?[,;\t]*\n`)
	// What a spreadsheet leaves of a long number, or of a formula that failed.
	mangledCell = regexp.MustCompile(`^([0-9][.,][0-9]+E\+[0-9]+|#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|#+))$`)
	// What is left of bytes that were not text, and of accented UTF-8 taken for Windows-1252.
	misreadText = regexp.MustCompile(`\x{FFFD}|[ÂÃ][\x{A0}-\x{BF}–œŸ„]`)
	errNoHeader = errors.New("no header")
	errLongRow  = errors.New("is far longer than a row of a spreadsheet; check that this is the right file, and that it has line breaks")
)

// ParseSheet reads vehicles from a CSV file as a spreadsheet saves it. Their names are
// under the given heading, and the other columns become their labels. Blank rows, any
// title above the header, and footers are passed over. Every error is an ErrInvalid.
func ParseSheet(raw []byte, column string) (Sheet, error) {
	s, err := openSheet(raw, column)
	var out Sheet
	if err == nil {
		out, err = s.read()
	}
	if err != nil {
		return Sheet{}, refuse(ErrInvalid, "%v", err)
	}
	return out, nil
}

// openSheet returns a reader that is past the header.
func openSheet(raw []byte, column string) (*sheet, error) {
	switch {
	case len(raw) > MaxSheetSize:
		return nil, fmt.Errorf("the file is larger than the limit of %d MiB; split it", MaxSheetSize>>20)
	case bytes.HasPrefix(raw, []byte("PK\x03\x04")), bytes.HasPrefix(raw, []byte("\xD0\xCF\x11\xE0")):
		return nil, errors.New("this is a workbook or an archive; save the sheet as CSV")
	case heading(column) == "":
		return nil, errors.New("the column's heading is empty")
	}
	data, err := text.Decode(raw)
	if err != nil {
		return nil, err
	}
	data = bytes.TrimRight(data, "\x1A")
	separators := []rune{',', ';', '\t', '|'}
	if m := separatorLine.FindSubmatch(data); m != nil {
		separators, data = bytes.Runes(m[1]), data[len(m[0]):]
	}
	// The separator is the one that splits the header into the most cells.
	var best *sheet
	failure := fmt.Errorf("no column is headed %q; add that heading above the vehicles' names, or name their column with --column", column)
	for _, separator := range separators {
		s := newSheet(data, separator)
		if err := s.findHeader(column); errors.Is(err, errLongRow) {
			failure = err
		} else if err == nil && (best == nil || len(s.header) > len(best.header)) {
			best = s
		}
	}
	if best == nil {
		return nil, failure
	}
	return best, nil
}

type sheet struct {
	data   []byte
	reader *csv.Reader
	row    int // of the last record read
	header []string
	column int
	fenced bool // a Markdown fence is above the header
}

func newSheet(data []byte, separator rune) *sheet {
	r := csv.NewReader(bytes.NewReader(data))
	r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace = separator, -1, !unicode.IsSpace(separator)
	r.ReuseRecord = true
	return &sheet{data: data, reader: r}
}

// next counts rows as a spreadsheet does: the empty lines that csv skips are rows,
// and a line break inside a cell is not.
func (s *sheet) next(maxSize int) ([]string, error) {
	rest := s.data[s.reader.InputOffset():]
	s.row += 1 + len(rest) - len(bytes.TrimLeft(rest, "\n"))
	if !s.fits(bytes.TrimLeft(rest, "\n"), maxSize) {
		return nil, fmt.Errorf("row %d %w", s.row, errLongRow)
	}
	return s.reader.Read()
}

// fits reports whether the row that data starts with is within a size and maxRowCells.
// csv has no limit of its own, and takes some 70 bytes for each empty cell.
func (s *sheet) fits(data []byte, maxSize int) bool {
	rest, separator := data, string(s.reader.Comma)
	for cells := 1; cells <= maxRowCells; cells++ {
		if s.reader.TrimLeadingSpace {
			rest = bytes.TrimLeftFunc(rest, func(r rune) bool { return r != '\n' && unicode.IsSpace(r) })
		}
		for len(rest) > 0 && rest[0] == '"' { // a doubled quotation mark closes and opens again
			_, rest, _ = bytes.Cut(rest[1:], []byte{'"'})
		}
		end := bytes.IndexAny(rest, separator+"\n")
		if end < 0 {
			return len(data) <= maxSize
		} else if rest[end] == '\n' {
			return len(data)-len(rest)+end <= maxSize
		}
		rest = rest[min(end+len(separator), len(rest)):]
	}
	return false
}

// heading drops what differs between spellings of one heading.
func heading(cell string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) || r == '_' || r == '-' {
			return -1
		}
		return unicode.ToLower(r)
	}, cell)
}

func (s *sheet) findHeader(column string) error {
	for range maxTitleRows + 1 {
		record, err := s.next(maxHeaderSize)
		if _, malformed := errors.AsType[*csv.ParseError](err); malformed {
			continue
		} else if errors.Is(err, errLongRow) {
			return err
		} else if err != nil {
			break
		}
		s.header, s.fenced = slices.Clone(record), s.fenced || isFence(record[0])
		s.column = slices.IndexFunc(record, func(cell string) bool { return heading(cell) == heading(column) })
		if s.column >= 0 {
			return nil
		}
	}
	return errNoHeader
}

func filled(cell string) bool { return strings.TrimSpace(cell) != "" }

func (s *sheet) read() (Sheet, error) {
	out := Sheet{Column: oneLine(s.header[s.column])}
	if slices.ContainsFunc(s.header[s.column+1:], func(cell string) bool { return heading(cell) == heading(out.Column) }) {
		return out, fmt.Errorf("row %d: two columns are headed %q; rename one", s.row, s.header[s.column])
	}
	var skipped, unkept warnings
	skip := func(row int, cell string) {
		skipped.add("row %d is skipped, since %.80q is not a vehicle; if it is one, use `aad vehicle add`", row, strings.TrimSpace(cell))
	}
	labels := newLabeller(s.header, s.column, &unkept)
	var shapes []rowShape
	for above, outside := s.row, false; ; {
		record, err := s.next(MaxSheetSize)
		if errors.Is(err, io.EOF) {
			break
		} else if errors.Is(err, errLongRow) {
			return out, err
		} else if err != nil {
			return out, fmt.Errorf("row %d has a quotation mark out of place; mend it, or save the file again from the spreadsheet", s.row)
		}
		first := slices.IndexFunc(record, filled)
		if first < 0 {
			continue
		}
		shape := rowShape{alone: !slices.ContainsFunc(record[first+1:], filled), apart: s.row > above+1}
		above = s.row
		fence := isFence(record[first]) && shape.alone
		if fence && s.fenced {
			outside = !outside
		}
		// A note in another column is a label, unless it has the row to itself or ends in a colon.
		leads := first == s.column || shape.alone || strings.HasSuffix(strings.TrimSpace(record[first]), ":")
		if fence || outside || leads && isNote(record[first]) || s.isRule(record) {
			skip(s.row, record[first])
			continue
		}
		name, err := s.name(record, len(out.Rows))
		if err != nil {
			return out, err
		}
		out.Rows, shapes = append(out.Rows, Row{s.row, name, labels.values(s.row, record)}), append(shapes, shape)
	}
	if len(out.Rows) == 0 {
		return out, errors.New("there are no vehicles under the header")
	}
	last := out.Rows[len(out.Rows)-1]
	if footer, odd := judgeLast(out.Rows, shapes); footer {
		skip(last.Number, last.Name)
		out.Rows = out.Rows[:len(out.Rows)-1]
	} else if odd {
		skipped.add("row %d: %.80q is taken for a vehicle, but reads like a footer; if it is one, use `aad vehicle remove`", last.Number, last.Name)
	}
	out.Labels = labels.kept()
	out.Warnings = append(skipped.list(), unkept.list()...)
	return out, nil
}

// isRule reports whether a record is only dashes, like the one under a Markdown table's header.
func (s *sheet) isRule(record []string) bool {
	return s.column < len(record) && strings.Contains(record[s.column], "--") &&
		!slices.ContainsFunc(record, func(cell string) bool { return strings.Trim(cell, "-:+ ") != "" })
}

// name returns the name in a record that follows a number of vehicles.
func (s *sheet) name(record []string, above int) (string, error) {
	switch {
	case len(record) > len(s.header) && slices.ContainsFunc(record[len(s.header):], filled):
		return "", fmt.Errorf("row %d has more cells than the header; put quotation marks around any cell that holds %q", s.row, s.reader.Comma)
	case len(record) <= s.column || !filled(record[s.column]):
		return "", fmt.Errorf("row %d has no name; fill it in, or delete the row", s.row)
	case above == maxSheetRows:
		return "", fmt.Errorf("row %d: one import takes at most %d vehicles; split the file", s.row, maxSheetRows)
	}
	name := strings.TrimSpace(record[s.column])
	isTotal := func(cell string) bool { return heading(cell) == "total" || heading(cell) == "grandtotal" }
	switch {
	case len(name) > maxNameCell:
		return "", fmt.Errorf("row %d: the name %.20q... is longer than %d characters", s.row, name, maxNameLen)
	case heading(name) == heading(s.header[s.column]):
		return "", fmt.Errorf("row %d repeats the header; delete it", s.row)
	case isTotal(name), name == strconv.Itoa(above) && isTotal(record[0]):
		return "", fmt.Errorf("row %d looks like a total, not a vehicle; delete it", s.row)
	case misreadText.MatchString(name):
		return "", fmt.Errorf("row %d: the name reads %q, as if the file mixed encodings; save it again as CSV UTF-8", s.row, name)
	case mangledCell.MatchString(name):
		return "", fmt.Errorf("row %d: the spreadsheet has turned the name into %s; format the column as text and enter it again", s.row, name)
	}
	return strings.Clone(name), nil
}
