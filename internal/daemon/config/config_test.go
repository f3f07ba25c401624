package config

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/v2vauth/obud/internal/daemon/radioconfig"
	"github.com/v2vauth/obud/internal/testutil"
)

const sample = `# Véhicule n° 7
keystore     = "clés"
socket       = "/run/7.sock"
socket_group = "v2x"
authority    = ["a.example:1", "b.example:2"]
log_level    = "DEBUG"
log_format   = "json"
auto_report  = false
relay_budget = 0
radio "udp" {}
`

func TestAFileReadsTheSameHoweverItIsSaved(t *testing.T) {
	path := filepath.Join(t.TempDir(), "obud.hcl")
	want := testutil.Must(parse([]byte(sample), path))
	if want.Keystore != filepath.Join(filepath.Dir(path), "clés") || want.Socket != "/run/7.sock" || want.SocketGroup != "v2x" ||
		len(want.Authority) != 2 || want.LogLevel != hclog.Debug || !want.LogJSON || want.AutoReport || want.RelayBudget != 0 {
		t.Fatalf("got %+v", want)
	}
	for _, enc := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, charmap.ISO8859_1,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r"} {
			saved := testutil.Must(enc.NewEncoder().String(strings.ReplaceAll(sample, "\n", end)))
			if err := os.WriteFile(path, []byte(saved), 0o600); err != nil {
				t.Fatal(err)
			}
			if got, err := Load(path); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%v with %q: got %+v, %v", enc, end, got, err)
			}
		}
	}
}

func TestErrorsGiveTheLineAndAFix(t *testing.T) {
	const radio = "radio \"udp\" {}\n"
	for source, want := range map[string]string{
		"":                                         `:1: No radio: Add a block`,
		radio + `keystor = "x"`:                    `:2: .*Did you mean "keystore"`,
		radio + `Socket = "x"`:                     `:2: .*Did you mean "socket"`,
		radio + `keystore = /var/lib`:              `:2: `,
		radio + `keystore = obud`:                  `:2: .*double quotes`,
		radio + `keystore = "~/keys"`:              `:2: .*whole path`,
		radio + `log_level = "loud"`:               `:2: .*"debug", "info"`,
		radio + `relay_budget = 7`:                 `:2: .*from 50 to 50000`,
		radio + `authority = "no-port"`:            `:2: .*port`,
		radio + radio:                              `:2: .*line 1; keep only one`,
		radio + "clock {\n  gnss {\n  }\n}":        `:3: .*"device" is required`,
		radio + "x = " + strings.Repeat("[", 1000): `:2: Too many open brackets`,
		radio + "log_level = \"\x1b[2J\"":          `"log_level = \\"\\x1b\[2J\\""`,
		"\nradio \"upd\" {}":                       `:2: .*Did you mean "udp"`,
		"radio {}":                                 `:1: Missing kind for radio`,

		radio + `socket = "/` + strings.Repeat("x", 107) + `"`: `:2: .*108 bytes`,
	} {
		if _, err := parse([]byte(source), "obud.hcl"); err == nil || !strings.HasPrefix(err.Error(), "obud.hcl:") || !regexp.MustCompile(want).MatchString(err.Error()) {
			t.Errorf("%q: got %v, want %s", source, err, want)
		}
	}
}

func TestEveryRadioHasAnExampleThatLoads(t *testing.T) {
	for _, kind := range radioconfig.Kinds() {
		if cfg, err := Load(filepath.Join(testutil.Root(t), "configs", kind+".hcl")); err != nil || cfg.Radio.Kind() != kind {
			t.Errorf("%s: %v", kind, err)
		}
	}
}

func TestTheManualHasEveryKeyAndAValidExample(t *testing.T) {
	manual := string(testutil.Must(os.ReadFile(filepath.Join(testutil.Root(t), "docs", "configuration.md"))))
	var documented []string
	for _, row := range regexp.MustCompile("(?m)^\\| `(\\w+)").FindAllStringSubmatch(manual, -1) {
		documented = append(documented, row[1])
	}
	for name := range attributes {
		if !slices.Contains(documented, name) {
			t.Errorf("no row for %s", name)
		}
	}
	for name := range blocks {
		if !slices.Contains(documented, name) {
			t.Errorf("no row for %s", name)
		}
	}
	if _, err := parse([]byte(regexp.MustCompile("(?s)```hcl\n(.*?)```").FindStringSubmatch(manual)[1]), "example"); err != nil {
		t.Error(err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("radio \"ocb\" {\n interface = \"w\"\n channel = 180\n}\nclock {\n gpsd {}\n}"))
	f.Fuzz(func(t *testing.T, source []byte) {
		if cfg, err := parse(source, "f"); err == nil && cfg.Radio.Kind() == "" {
			t.Error("valid with no radio")
		} else if err != nil && strings.ContainsRune(err.Error(), 0x1b) {
			t.Errorf("an escape reaches the terminal: %q", err)
		}
	})
}
