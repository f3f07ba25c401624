package authority

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/v2vauth/obud/internal/text"
)

// Limits of one import.
const (
	MaxSheetSize = 32 << 20
	maxSheetRows = 100_000
	maxTitleRows = 20 // above the header
)

// Row is a vehicle in a sheet.
type Row struct {
	Number int // as a spreadsheet shows it
	Name   string
}

var (
	separatorLine = regexp.MustCompile(`(?i)^"?sep=([^"\n])"?[,;\t]*\n`)
	// What a spreadsheet leaves of a long number, or of a formula that failed.
	mangledCell = regexp.MustCompile(`^([0-9][.,][0-9]+E\+[0-9]+|#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|#+))$`)
	// What is left of bytes that were not text, and of accented UTF-8 taken for Windows-1252.
	misreadText = regexp.MustCompile(`\x{FFFD}|[ÂÃ][\x{A0}-\x{BF}–œŸ„]`)
	errNoHeader = errors.New("no header")
)

// ParseSheet reads the vehicles' names from a CSV file as a spreadsheet saves it.
// They are under the given heading; other columns, blank rows and any title above
// the header are ignored.
func ParseSheet(raw []byte, column string) ([]Row, error) {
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
	for _, separator := range separators {
		s := newSheet(data, separator)
		if s.findHeader(column) == nil && (best == nil || len(s.header) > len(best.header)) {
			best = s
		}
	}
	if best == nil {
		return nil, fmt.Errorf("no column is headed %q; add that heading above the vehicles' names, or name their column with --column", column)
	}
	return best.rows()
}

type sheet struct {
	data   []byte
	reader *csv.Reader
	row    int // of the last record read
	header []string
	column int
}

func newSheet(data []byte, separator rune) *sheet {
	r := csv.NewReader(bytes.NewReader(data))
	r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace = separator, -1, !unicode.IsSpace(separator)
	return &sheet{data: data, reader: r}
}

// next counts rows as a spreadsheet does: the empty lines that csv skips are rows,
// and a line break inside a cell is not.
func (s *sheet) next() ([]string, error) {
	rest := s.data[s.reader.InputOffset():]
	s.row += 1 + len(rest) - len(bytes.TrimLeft(rest, "\n"))
	return s.reader.Read()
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
		record, err := s.next()
		if _, malformed := errors.AsType[*csv.ParseError](err); malformed {
			continue
		} else if err != nil {
			break
		}
		s.header = record
		s.column = slices.IndexFunc(record, func(cell string) bool { return heading(cell) == heading(column) })
		if s.column >= 0 {
			return nil
		}
	}
	return errNoHeader
}

func filled(cell string) bool { return strings.TrimSpace(cell) != "" }

func (s *sheet) rows() ([]Row, error) {
	title := heading(s.header[s.column])
	if slices.ContainsFunc(s.header[s.column+1:], func(cell string) bool { return heading(cell) == title }) {
		return nil, fmt.Errorf("row %d: two columns are headed %q; rename one", s.row, s.header[s.column])
	}
	var rows []Row
	for {
		record, err := s.next()
		switch {
		case errors.Is(err, io.EOF) && len(rows) == 0:
			return nil, errors.New("there are no vehicles under the header")
		case errors.Is(err, io.EOF):
			return rows, nil
		case err != nil:
			return nil, fmt.Errorf("row %d has a quotation mark out of place; mend it, or save the file again from the spreadsheet", s.row)
		case !slices.ContainsFunc(record, filled):
			continue
		case len(record) > len(s.header) && slices.ContainsFunc(record[len(s.header):], filled):
			return nil, fmt.Errorf("row %d has more cells than the header; put quotation marks around any cell that holds %q", s.row, s.reader.Comma)
		case len(record) <= s.column || !filled(record[s.column]):
			return nil, fmt.Errorf("row %d has no name; fill it in, or delete the row", s.row)
		case len(rows) == maxSheetRows:
			return nil, fmt.Errorf("row %d: one import takes at most %d vehicles; split the file", s.row, maxSheetRows)
		}
		name := strings.TrimSpace(record[s.column])
		switch {
		case heading(name) == title:
			return nil, fmt.Errorf("row %d repeats the header; delete it", s.row)
		case heading(name) == "total" || heading(name) == "grandtotal":
			return nil, fmt.Errorf("row %d looks like a total, not a vehicle; delete it", s.row)
		case misreadText.MatchString(name):
			return nil, fmt.Errorf("row %d: the name reads %q, as if the file mixed encodings; save it again as CSV UTF-8", s.row, name)
		case mangledCell.MatchString(name):
			return nil, fmt.Errorf("row %d: the spreadsheet has turned the name into %s; format the column as text and enter it again", s.row, name)
		}
		rows = append(rows, Row{s.row, name})
	}
}
