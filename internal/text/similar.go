package text

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// Fold returns the same for names that people take for the same: those that differ
// only in case, accents, spaces, punctuation or the zeros before a number.
func Fold(name string) string {
	var out []rune
	inNumber := false
	for _, r := range norm.NFKD.String(name) {
		digit := unicode.IsDigit(r)
		switch last := len(out) - 1; {
		case unicode.IsSpace(r), unicode.IsPunct(r), r >= 0x300 && r <= 0x36F: // the last are Latin, Greek and Cyrillic accents
		case digit && !inNumber:
			out = append(out, '#', r) // keeps 1-23 apart from 12-3
		case digit && out[last] == '0' && out[last-1] == '#':
			out[last] = r
		default:
			out = append(out, unicode.ToLower(r))
		}
		inNumber = digit
	}
	return cmp.Or(string(out), name)
}

const maxSuggestions = 3

// Suggest returns `; did you mean "bus-1"?` with the known names that are closest to a
// mistyped one, or nothing if none is within one slip of the keyboard.
func Suggest(typed string, known []string) string {
	want := Fold(typed)
	wantRunes := []rune(want)
	var same, near []string
	for _, name := range known {
		if folded := Fold(name); folded == want {
			same = append(same, name)
		} else if len(wantRunes) > 2 && oneSlip(wantRunes, []rune(folded)) {
			near = append(near, name)
		}
	}
	if len(same) > 0 {
		near = same[:min(len(same), maxSuggestions)]
	}
	if len(near) == 0 || len(near) > maxSuggestions { // in a numbered series, every name is near
		return ""
	}
	slices.Sort(near)
	for i, name := range near {
		near[i] = strconv.Quote(name)
	}
	return "; did you mean " + strings.Join(near, " or ") + "?"
}

// oneSlip reports whether a and b differ by one character added, left out or changed, or two swapped.
func oneSlip(a, b []rune) bool {
	for len(a) > 0 && len(b) > 0 && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for len(a) > 0 && len(b) > 0 && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	return max(len(a), len(b)) == 1 || len(a) == 2 && len(b) == 2 && a[0] == b[1] && a[1] == b[0]
}
