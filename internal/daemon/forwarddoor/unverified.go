package forwarddoor

import (
	"errors"
	"net/netip"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/gohcl"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/wsmp"
)

// Unverified is a valid unverified block: which of other systems' traffic to deliver, and where.
type Unverified struct {
	PSIDs   []wsmp.PSID      // never empty
	Deliver []netip.AddrPort // never empty
	// KeepEnvelope delivers the WSM's data whole, for an application that checks signatures.
	KeepEnvelope bool
}

// decodeUnverified reads the block inside c's.
func decodeUnverified(block *hcl.Block, c *Config) (*Unverified, hcl.Diagnostics) {
	content, diags := block.Body.Content(&hcl.BodySchema{Attributes: []hcl.AttributeSchema{{Name: "psids"}, {Name: "deliver"}, {Name: "keep_envelope"}}})
	r := reader{content.Attributes, diags}
	u := &Unverified{PSIDs: list(&r, "psids", `["0x82"]`, maxListLength, wsmp.ParsePSID), Deliver: c.Deliver}
	if r.attrs["deliver"] != nil {
		u.Deliver = list(&r, "deliver", `["127.0.0.1:5399"]`, maxDestinations, parseAddress)
		r.checkDestinations(u.Deliver, c.Listen)
	}
	if keep := r.attrs["keep_envelope"]; keep != nil && gohcl.DecodeExpression(keep.Expr, nil, &u.KeepEnvelope).HasErrors() {
		r.fail("keep_envelope", errors.New("it must be true or false"))
	}
	switch {
	case r.diags.HasErrors():
		return nil, r.diags
	case len(u.PSIDs) == 0:
		return nil, blockError(block, "No PSIDs", `Anyone in range can send unverified traffic, so list what the application needs, as in psids = ["0x82", "0x204097", "0x83"] for SPaT, MAP and TIM.`)
	case len(u.Deliver) == 0:
		return nil, blockError(block, "Nowhere to deliver", `Name the application's address, as in deliver = ["127.0.0.1:5399"], or remove the block.`)
	}
	return u, nil
}

func blockError(block *hcl.Block, summary, detail string) hcl.Diagnostics {
	return hcl.Diagnostics{{Severity: hcl.DiagError, Subject: &block.DefRange, Summary: summary, Detail: detail}}
}

// unverifiedRoute takes what the daemon offers as other systems' traffic, which is never
// a sealed frame that failed a check.
func unverifiedRoute(c *Config) route {
	if c == nil || c.Unverified == nil {
		return route{}
	}
	u := c.Unverified
	filter := client.Filter{Unverified: true, Frames: u.KeepEnvelope}
	for _, psid := range u.PSIDs {
		filter.PSIDs = append(filter.PSIDs, uint32(psid))
	}
	return route{u.Deliver, filter, func(e *client.Event) ([]byte, bool) {
		if e.Verified || !u.KeepEnvelope {
			return e.Payload, !e.Verified
		}
		m, err := wsmp.Decode(e.Frame)
		return m.Data, err == nil
	}}
}
