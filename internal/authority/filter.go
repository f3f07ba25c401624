package authority

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/v2vauth/obud/internal/authority/store"
)

const (
	maxFilterValues = 32
	maxFilterValue  = 400 // characters: a label's name and value
)

// ErrBadQuery is wrapped by the errors of a query that makes no sense. Their text is for the user.
var ErrBadQuery = store.ErrBadQuery

// A Term is one condition of a filter. docs/fleet.md lists the fields.
type Term store.Term

// String returns the term as ParseFilter reads it.
func (t Term) String() string {
	values := slices.Clone(t.Values)
	for i, v := range values {
		if v == "" || v[0] == '-' || strings.ContainsAny(v, `",:`) || strings.ContainsFunc(v, unicode.IsSpace) {
			values[i] = `"` + strings.ReplaceAll(v, `"`, `""`) + `"`
		}
	}
	text := strings.Join(values, ",")
	if t.Field != "search" || len(values) != 1 {
		text = t.Field + ":" + text
	}
	if t.Not {
		return "-" + text
	}
	return text
}

// ParseFilter reads terms such as `bus -status:revoked,retired label:depot="north yard"`.
// A word with no field is searched for. Within quotes, a quote is written twice.
func ParseFilter(text string) ([]Term, error) {
	var filter []Term
	for text = strings.TrimSpace(text); text != ""; text = strings.TrimSpace(text) {
		var t Term
		text, t.Not = strings.CutPrefix(text, "-")
		end := strings.IndexFunc(text, func(r rune) bool { return r != '_' && !unicode.IsLetter(r) })
		if end > 0 && text[end] == ':' {
			t.Field, text = strings.ToLower(text[:end]), text[end+1:]
			if !slices.Contains(store.Fields, t.Field) {
				return nil, fmt.Errorf("%w: %.40q is not a field; use one of %s, or put the text in quotes to search for it", ErrBadQuery, t.Field, strings.Join(store.Fields, ", "))
			}
		}
		var closed bool
		if t.Values, text, closed = cutValues(text, t.Field != ""); !closed {
			return nil, fmt.Errorf("%w: a quote is not closed", ErrBadQuery)
		}
		if t.Field == "" {
			t.Field = "search"
		}
		filter = append(filter, t)
	}
	_, err := storeTerms(filter)
	return filter, err
}

// cutValues reads up to the first space outside quotes.
func cutValues(text string, list bool) (values []string, rest string, closed bool) {
	var value strings.Builder
	quoted := false
	for ; text != ""; text = rest {
		r, size := utf8.DecodeRuneInString(text)
		rest = text[size:]
		switch {
		case quoted && strings.HasPrefix(text, `""`):
			value.WriteByte('"')
			rest = text[2:]
		case r == '"':
			quoted = !quoted
		case !quoted && unicode.IsSpace(r):
			return append(values, value.String()), rest, true
		case !quoted && list && r == ',':
			values = append(values, value.String())
			value.Reset()
		default:
			value.WriteString(text[:size])
		}
	}
	return append(values, value.String()), "", !quoted
}

// storeTerms checks a filter's limits, and writes its values as names and labels are stored.
func storeTerms(filter []Term) (terms []store.Term, _ error) {
	count := 0
	for _, t := range filter {
		t.Values = slices.Clone(t.Values)
		for i, v := range t.Values {
			count++
			switch {
			case count > maxFilterValues:
				return nil, fmt.Errorf("%w: a filter has at most %d values", ErrBadQuery, maxFilterValues)
			case v == "":
				return nil, fmt.Errorf("%w: %.40q needs a value", ErrBadQuery, t.Field)
			case !utf8.ValidString(v) || strings.ContainsRune(v, 0) || utf8.RuneCountInString(v) > maxFilterValue:
				return nil, fmt.Errorf("%w: %.40q is not UTF-8 text of at most %d characters", ErrBadQuery, v, maxFilterValue)
			}
			t.Values[i] = norm.NFC.String(v)
			if t.Field == "label" {
				name, _, _ := strings.Cut(t.Values[i], "=")
				t.Values[i] = LabelName(name) + t.Values[i][len(name):]
			}
		}
		terms = append(terms, store.Term(t))
	}
	return terms, nil
}
