package radioconfig

import (
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"github.com/agext/levenshtein"
	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/gohcl"
)

// block reads the attributes of a radio block. Each getter returns its fallback
// if the attribute is absent or wrong, and records what is wrong. An attribute
// that nothing asked for is reported as unknown.
type block struct {
	source *hcl.Block
	attrs  hcl.Attributes
	known  []string
	failed []string
	diags  hcl.Diagnostics
}

func newBlock(source *hcl.Block) *block {
	b := &block{source: source}
	b.attrs, b.diags = source.Body.JustAttributes()
	return b
}

// has reports whether the attribute is written.
func (b *block) has(name string) bool {
	if !slices.Contains(b.known, name) {
		b.known = append(b.known, name)
	}
	return b.attrs[name] != nil
}

// require reports a missing attribute. example is a value as HCL has it.
func (b *block) require(name, example string) {
	if !b.has(name) {
		b.fail(name, fmt.Errorf("this radio needs it; add a line such as %s = %s", name, example))
	}
}

// fail records err against an attribute, unless err is nil or the attribute has
// failed already.
func (b *block) fail(name string, err error) {
	if err == nil || slices.Contains(b.failed, name) {
		return
	}
	b.failed = append(b.failed, name)
	summary, where := "Missing", b.source.DefRange
	if attr := b.attrs[name]; attr != nil {
		summary, where = "Invalid", attr.Expr.Range()
	}
	b.diags = append(b.diags, &hcl.Diagnostic{
		Severity: hcl.DiagError, Subject: &where, Summary: fmt.Sprintf("%s %q", summary, name), Detail: err.Error() + ".",
	})
}

// get decodes an attribute; want describes its type to the user.
func get[T any](b *block, name string, fallback T, want string) T {
	if !b.has(name) {
		return fallback
	}
	var v T
	if gohcl.DecodeExpression(b.attrs[name].Expr, nil, &v).HasErrors() {
		b.fail(name, fmt.Errorf("it must be %s", want))
		return fallback
	}
	return v
}

func (b *block) text(name, fallback string) string {
	return get(b, name, fallback, "text in double quotes")
}

// path returns a file's name, or "". A relative one starts at the configuration file.
func (b *block) path(name string) string {
	path := b.text(name, "")
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(b.source.DefRange.Filename), path)
}

func (b *block) list(name string) []string {
	return get[[]string](b, name, nil, `a list of text, as in ["a", "b"]`)
}

func (b *block) boolean(name string, fallback bool) bool {
	return get(b, name, fallback, "true or false")
}

// number returns a whole number from least to most. fallback may lie outside.
func (b *block) number(name string, fallback, least, most int) int {
	want := fmt.Sprintf("a whole number from %d to %d", least, most)
	n := get(b, name, fallback, want)
	if b.has(name) && (n < least || n > most) {
		b.fail(name, fmt.Errorf("it must be %s", want))
		return fallback
	}
	return n
}

// choice returns one of some lower-case words, of which the first is the fallback.
func (b *block) choice(name string, options ...string) string {
	word := strings.ToLower(b.text(name, options[0]))
	if !slices.Contains(options, word) {
		b.fail(name, fmt.Errorf("%q is not known. %s", word, strings.TrimSuffix(suggest(word, options), ".")))
		return options[0]
	}
	return word
}

// parsed returns a text attribute as parse reads it.
func parsed[T any](b *block, name string, fallback T, parse func(string) (T, error)) T {
	if !b.has(name) {
		return fallback
	}
	v, err := parse(strings.TrimSpace(b.text(name, "")))
	if err != nil {
		b.fail(name, err)
		return fallback
	}
	return v
}

func parseMAC(s string) (net.HardwareAddr, error) {
	mac, err := net.ParseMAC(s)
	if err != nil || len(mac) != 6 {
		return nil, fmt.Errorf("%q is not a MAC address; write six bytes, as in 02:00:00:00:88:dc", s)
	}
	return mac, nil
}

// parseAddrPort reads an IP address, or localhost, with a port.
func parseAddrPort(s string) (netip.AddrPort, error) {
	numeric := s
	if port, ok := strings.CutPrefix(strings.ToLower(s), "localhost:"); ok {
		numeric = "127.0.0.1:" + port
	}
	addr, err := netip.ParseAddrPort(numeric)
	if err != nil || addr.Port() == 0 {
		return netip.AddrPort{}, fmt.Errorf("%q is not an IP address and port; write it as 127.0.0.1:4500 or [::1]:4500", s)
	}
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port()), nil
}

// finish returns all that is wrong, in the order of the file.
func (b *block) finish() hcl.Diagnostics {
	for name, attr := range b.attrs {
		if !slices.Contains(b.known, name) {
			b.diags = append(b.diags, &hcl.Diagnostic{
				Severity: hcl.DiagError, Subject: &attr.NameRange, Summary: "Unknown setting",
				Detail: fmt.Sprintf("This radio has no setting %q. %s", name, suggest(name, b.known)),
			})
		}
	}
	slices.SortStableFunc(b.diags, func(x, y *hcl.Diagnostic) int {
		if x.Subject == nil || y.Subject == nil {
			return 0
		}
		return x.Subject.Start.Byte - y.Subject.Start.Byte
	})
	return b.diags
}

// suggest names the option that word is nearest to, if it is near, and lists them all.
func suggest(word string, options []string) string {
	all := "Choose from " + strings.Join(options, ", ") + "."
	best, nearest := "", 3
	for _, option := range options {
		if d := levenshtein.Distance(strings.ToLower(word), option, nil); d < nearest {
			best, nearest = option, d
		}
	}
	if best == "" {
		return all
	}
	return fmt.Sprintf("Did you mean %q? %s", best, all)
}
