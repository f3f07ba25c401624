package console

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"html/template"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/v2vauth/obud/internal/authority"
	"github.com/v2vauth/obud/internal/format/bsm"
	"github.com/v2vauth/obud/internal/text"
)

// functions all return plain values, which the templates escape. None returns markup.
var functions = template.FuncMap{
	"asset": func(name string) string { return link("/assets/"+name, "v", assetsTag()) },
	"link":  link, "term": term, "count": count, "digits": digits[any], "sentence": sentence,
	"ago": ago, "stamp": stamp, "iso": timeCell, "length": length,
	"safe": text.Safe, "dump": hex.Dump, "fields": fields,
	"words":       func(name any) string { return strings.ReplaceAll(fmt.Sprint(name), "_", " ") },
	"quoted":      func(s string) []string { return strings.Split(s, "`") }, // the odd parts are commands
	"odd":         func(i int) bool { return i%2 == 1 },
	"onlineChart": onlineChart, "dropChart": dropChart,
}

func now() time.Time { return time.Now().UTC().Truncate(time.Millisecond) }

// term returns a filter of the vehicle table, quoted if it needs to be.
func term(field string, value any) string {
	return authority.Term{Field: field, Values: []string{fmt.Sprint(value)}}.String()
}

// digits groups a whole number's digits in threes.
func digits[Number any](n Number) string {
	s := fmt.Sprint(n)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return digits(n) + " " + noun
}

// sentence gives an error's text a capital and a full stop, unless it may start with a name.
func sentence(s string) string {
	word, _, _ := strings.Cut(s, " ")
	if first, size := utf8.DecodeRuneInString(s); size > 0 && !strings.ContainsFunc(word, func(r rune) bool { return !unicode.IsLetter(r) }) {
		s = string(unicode.ToUpper(first)) + s[size:]
	}
	if !strings.HasSuffix(s, ".") && !strings.HasSuffix(s, "?") {
		s += "."
	}
	return s
}

// length writes a duration in one unit. assets/console.js does the same, to keep ages current.
func length(d time.Duration) string {
	switch d = d.Abs(); {
	case d < time.Minute:
		return fmt.Sprintf("%d s", d/time.Second)
	case d < 2*time.Hour:
		return fmt.Sprintf("%d min", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h", d/time.Hour)
	}
	return fmt.Sprintf("%d days", d/(24*time.Hour))
}

func ago(t time.Time) string {
	if since := time.Since(t); since > -time.Second {
		return length(since) + " ago"
	}
	return "in " + length(time.Until(t))
}

func stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }

func timeCell(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

type field struct{ Name, Value string }

// fieldUnits turns the end of a field's name in JSON into the unit after its value.
var fieldUnits = map[string]string{"m": " m", "mps": " m/s", "mps2": " m/s²", "deg": "°", "dps": "°/s", "g": " g"}

// fields lists what a safety message states, in the order and with the names of its JSON.
func fields(core *bsm.Core) (all []field, _ error) {
	encoded, err := json.Marshal(core)
	if err != nil {
		return nil, err
	}
	decoder := json.NewDecoder(bytes.NewReader(encoded))
	_, err = decoder.Token()
	for err == nil && decoder.More() {
		var name json.Token
		var value json.RawMessage
		if name, err = decoder.Token(); err == nil {
			err = decoder.Decode(&value)
		}
		words, f := strings.Split(fmt.Sprint(name), "_"), field{Value: string(value)}
		if unquoted, notText := strconv.Unquote(f.Value); notText == nil {
			f.Value = unquoted
		}
		if unit, ok := fieldUnits[words[len(words)-1]]; ok {
			words, f.Value = words[:len(words)-1], f.Value+unit
		}
		f.Name = strings.Join(words, " ")
		all = append(all, f)
	}
	return all, err
}
