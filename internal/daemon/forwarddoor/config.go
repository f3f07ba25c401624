package forwarddoor

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/gohcl"

	"github.com/v2vauth/obud/wsmp"
)

const (
	maxDestinations = 8
	maxListLength   = 256
)

// Config is a valid immediate_forward block.
type Config struct {
	Listen  netip.AddrPort
	Allow   []netip.Prefix // senders, besides loopback
	Deliver []netip.AddrPort
	PSIDs   []wsmp.PSID // what is delivered; empty for all

	Unverified *Unverified // nil for none
}

// Decode reads the block's body. The default ports are those of CARMA's driver.
func Decode(body hcl.Body) (*Config, hcl.Diagnostics) {
	content, diags := body.Content(&hcl.BodySchema{
		Attributes: []hcl.AttributeSchema{{Name: "listen"}, {Name: "allow"}, {Name: "deliver"}, {Name: "psids"}},
		Blocks:     []hcl.BlockHeaderSchema{{Type: "unverified"}},
	})
	r := reader{content.Attributes, diags}
	c := &Config{Listen: netip.MustParseAddrPort("127.0.0.1:1516")}
	if listen := list(&r, "listen", `"127.0.0.1:1516"`, 1, parseAddress); len(listen) == 1 {
		c.Listen = listen[0]
	} else if r.attrs["listen"] != nil && !r.diags.HasErrors() {
		r.fail("listen", errors.New(`it must be one address, such as "127.0.0.1:1516"`))
	}
	c.Allow = list(&r, "allow", `["192.168.88.10", "172.17.0.0/16"]`, maxListLength, parseSender)
	c.PSIDs = list(&r, "psids", `["0x20"]`, maxListLength, wsmp.ParsePSID)
	c.Deliver = list(&r, "deliver", `["127.0.0.1:5398"]`, maxDestinations, parseAddress)
	if r.attrs["deliver"] == nil {
		c.Deliver = []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:5398")}
	}
	if r.diags.HasErrors() {
		return nil, r.diags
	}

	if !c.Listen.Addr().IsLoopback() && len(c.Allow) == 0 {
		r.fail("listen", errors.New(`whoever reaches this address could send in the vehicle's name; name the application's machine too, as in allow = ["192.168.88.10"]`))
	}
	r.checkDestinations(c.Deliver, c.Listen)
	if len(content.Blocks) > 1 {
		return nil, append(r.diags, blockError(content.Blocks[1], "Second unverified block", "Keep only one, and list all the PSIDs in it.")...)
	}
	for _, block := range content.Blocks {
		c.Unverified, diags = decodeUnverified(block, c)
		r.diags = append(r.diags, diags...)
	}
	return c, r.diags
}

func (r *reader) checkDestinations(deliver []netip.AddrPort, listen netip.AddrPort) {
	for _, to := range deliver {
		switch {
		case to.Addr().IsUnspecified():
			r.fail("deliver", fmt.Errorf("%v names no machine; for this one write 127.0.0.1:%d", to, to.Port()))
		case to == listen, to.Port() == listen.Port() && to.Addr().IsLoopback() && listen.Addr().IsUnspecified():
			r.fail("deliver", fmt.Errorf("obud would deliver to itself at %v; listen is obud's port, and deliver is the application's", to))
		}
	}
}

func (c *Config) allows(sender netip.Addr) bool {
	sender = sender.Unmap().WithZone("")
	return sender.IsLoopback() || slices.ContainsFunc(c.Allow, func(p netip.Prefix) bool { return p.Contains(sender) })
}

type reader struct {
	attrs hcl.Attributes
	diags hcl.Diagnostics
}

// fail blames listen if the attribute is not written, since the defaults agree
// with each other.
func (r *reader) fail(name string, err error) {
	if r.attrs[name] == nil {
		name = "listen"
	}
	r.diags = append(r.diags, &hcl.Diagnostic{
		Severity: hcl.DiagError, Subject: r.attrs[name].Expr.Range().Ptr(), Summary: fmt.Sprintf("Invalid %q", name), Detail: err.Error() + ".",
	})
}

// list reads one item or a list of them, without repeats.
func list[T comparable](r *reader, name, example string, limit int, parse func(string) (T, error)) (items []T) {
	attr := r.attrs[name]
	if attr == nil {
		return nil
	}
	words := make([]string, 1)
	if gohcl.DecodeExpression(attr.Expr, nil, &words[0]).HasErrors() && gohcl.DecodeExpression(attr.Expr, nil, &words).HasErrors() {
		r.fail(name, fmt.Errorf("write it as %s", example))
		return nil
	}
	if len(words) > limit {
		r.fail(name, fmt.Errorf("it has %d items, and the limit is %d", len(words), limit))
		return nil
	}
	for _, word := range words {
		if item, err := parse(strings.TrimSpace(word)); err != nil {
			r.fail(name, err)
		} else if !slices.Contains(items, item) {
			items = append(items, item)
		}
	}
	return items
}

func parseAddress(s string) (netip.AddrPort, error) {
	a, err := netip.ParseAddrPort(strings.Replace(strings.ToLower(s), "localhost:", "127.0.0.1:", 1))
	if err != nil || a.Port() == 0 {
		return a, fmt.Errorf("%q is not an IP address and port; write it as 127.0.0.1:1516 or [::1]:1516", s)
	}
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()), nil
}

func parseSender(s string) (netip.Prefix, error) {
	if a, err := netip.ParseAddr(s); err == nil {
		return a.Unmap().Prefix(a.Unmap().BitLen())
	}
	p, err := netip.ParsePrefix(s)
	if err != nil {
		return p, fmt.Errorf("%q is not an IP address or network; write it as 192.168.88.10 or 172.17.0.0/16", s)
	}
	return p.Masked(), nil
}
