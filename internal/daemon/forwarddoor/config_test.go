package forwarddoor

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/v2vauth/obud/client"
)

func decode(source string) (*Config, hcl.Diagnostics) {
	file, diags := hclsyntax.ParseConfig([]byte(source), "f", hcl.InitialPos)
	if diags.HasErrors() {
		return nil, diags
	}
	return Decode(file.Body)
}

var decodings = map[string]string{
	``:             "{127.0.0.1:1516 [] [127.0.0.1:5398] [] <nil>}",
	`deliver = []`: "{127.0.0.1:1516 [] [] [] <nil>}",
	"deliver = \" LocalHost:26789\"\npsids = [32, \"0x20\"]": "{127.0.0.1:1516 [] [127.0.0.1:26789] [0x20] <nil>}",
	"listen = \"0.0.0.0:1516\"\nallow = [\"192.0.2.9/24\"]":  "{0.0.0.0:1516 [192.0.2.0/24] [127.0.0.1:5398] [] <nil>}",
	`listen = "0.0.0.0:1516"`:                                "name the application's machine",
	`listen = "127.0.0.1:5398"`:                              "deliver to itself",
	"listen = \"0.0.0.0:5398\"\nallow = \"192.0.2.1\"":       "deliver to itself",
	`listen = 1516`:              "not an IP address and port",
	`listen = []`:                "must be one address",
	`listen = null`:              "must be one address",
	`deliver = ["0.0.0.0:5398"]`: "names no machine",
	`allow = ["carma"]`:          "not an IP address or network",
	`delivr = []`:                `Did you mean "deliver"?`,
	"deliver = [" + strings.Repeat(`"127.0.0.1:1",`, 9) + "]": "the limit is 8",
}

func TestDecode(t *testing.T) {
	for source, want := range decodings {
		c, diags := decode(source)
		got := diags.Error()
		if !diags.HasErrors() {
			got = fmt.Sprint(*c)
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s\ngives %s\nwant  %s", source, got, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for source := range decodings {
		f.Add(source)
	}
	f.Fuzz(func(t *testing.T, source string) {
		if c, diags := decode(source); !diags.HasErrors() && !c.Listen.Addr().IsLoopback() && len(c.Allow) == 0 {
			t.Errorf("%+v is open to all", c)
		}
	})
}

func TestOnlyAllowedSendersAreRead(t *testing.T) {
	c, diags := decode(`allow = ["192.0.2.7", "2001:db8::/32"]`)
	if diags.HasErrors() {
		t.Fatal(diags)
	}
	for sender, want := range map[string]client.ImmediateForwardStatus{
		"127.0.0.1:9": {Malformed: 1}, "[::ffff:192.0.2.7]:9": {Malformed: 1}, "[2001:db8::1%eth0]:9": {Malformed: 1},
		"192.0.2.8:9": {Forbidden: 1}, "[2001:db9::1]:9": {Forbidden: 1},
	} {
		b := New(nil, hclog.NewNullLogger())
		b.config.Store(c)
		if b.send(nil, netip.MustParseAddrPort(sender)); *b.Status() != want {
			t.Errorf("from %s: %+v", sender, *b.Status())
		}
	}
}
