package text

import (
	"bytes"
	"encoding/json"
	"io"
	"strings"
	"testing"
)

func TestEscaping(t *testing.T) {
	for in, want := range map[string]string{
		"plain\ttext\n":     "plain\ttext\n",
		"Zoë 車 🚌":           "Zoë 車 🚌",
		"a\u009b2J\u202eb":  `a\u009b2J\u202eb`,
		"\x1b[2J\r\x7f\x9b": `\u001b[2J\u000d\u007f\ufffd`,
		"\U000e0041":        `\udb40\udc41`,
	} {
		var out bytes.Buffer
		if n, err := io.WriteString(Escaping(&out), in); err != nil || n != len(in) || out.String() != want {
			t.Errorf("%q became %q (%d, %v), want %q", in, &out, n, err, want)
		}
	}
}

func FuzzEscapedJSON(f *testing.F) {
	f.Add("\u009b\\\u202e\U000e0041\x7f\"\n")
	f.Fuzz(func(t *testing.T, s string) {
		s = strings.ToValidUTF8(s, "?")
		var out bytes.Buffer
		var back string
		if json.NewEncoder(Escaping(&out)).Encode(s) != nil || json.Unmarshal(out.Bytes(), &back) != nil || back != s ||
			!Printable(strings.TrimSuffix(out.String(), "\n")) {
			t.Errorf("%q became %q", s, &out)
		}
	})
}
