package text

import (
	"fmt"
	"io"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// Escaping returns a writer that passes text on to w with \uXXXX in place of each
// character that a terminal would obey or hide, but for line feeds and tabs. Compact
// JSON keeps its meaning. Each Write must hold whole characters, and makes one Write to w.
func Escaping(w io.Writer) io.Writer { return escaping{w} }

type escaping struct{ w io.Writer }

func (e escaping) Write(p []byte) (int, error) {
	var out []byte
	copied := 0
	for i := 0; i < len(p); {
		if ' ' <= p[i] && p[i] <= '~' || p[i] == '\n' || p[i] == '\t' {
			i++
			continue
		}
		r, size := utf8.DecodeRune(p[i:])
		if size == 1 || !strconv.IsGraphic(r) { // one byte is an ASCII control, or not UTF-8
			out = append(out, p[copied:i]...)
			for _, unit := range utf16.AppendRune(nil, r) {
				out = fmt.Appendf(out, `\u%04x`, unit)
			}
			copied = i + size
		}
		i += size
	}
	if out == nil {
		return e.w.Write(p)
	}
	if _, err := e.w.Write(append(out, p[copied:]...)); err != nil {
		return 0, err
	}
	return len(p), nil
}
